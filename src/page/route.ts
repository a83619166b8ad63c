/** The address says all that a view shows, so it can be bookmarked. It lies after the `#`, so no file name is sent in a URL. */
import { useEffect, useState } from 'preact/hooks';
import type { Selection } from '../web/api.js';

export type Fields = Readonly<Record<string, string | undefined>>;
type GivenFields = Record<string, string | number | undefined>;

/** A name that is not UTF-8 has lone surrogates, which `encodeURIComponent` refuses. */
function encode(text: string): string {
  return text.replace(/\p{Cs}|\P{Cs}+/gu, (part) =>
    /\p{Cs}/u.test(part)
      ? `%u${part.charCodeAt(0).toString(16)}`
      : encodeURIComponent(part).replaceAll('%2F', '/'),
  );
}

function decode(text: string): string {
  return text.replace(/%u(dc[89a-f][\da-f])|(%[\da-f]{2})+/gi, (part, surrogate?: string) => {
    if (surrogate) return String.fromCharCode(parseInt(surrogate, 16));
    return new TextDecoder('utf-8', { ignoreBOM: true }).decode(
      Uint8Array.from(part.slice(1).split('%'), (hex) => parseInt(hex, 16)),
    );
  });
}

export function href(view: string, fields: GivenFields = {}): string {
  const pairs = Object.entries(fields).flatMap(([key, value]) =>
    value === undefined || value === '' ? [] : `${key}=${encode(String(value))}`,
  );
  return `#/${view}${pairs.length > 0 ? '?' : ''}${pairs.join('&')}`;
}

export function go(view: string, fields?: GivenFields): void {
  location.hash = href(view, fields);
}

function currentRoute(): { view: string; fields: Fields } {
  const [, view, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) as string[];
  const pairs = query.split('&').map((pair) => pair.split(/=(.*)/s, 2).map(decode));
  return { view: view || 'timeline', fields: Object.fromEntries(pairs) as Fields };
}

export function useRoute() {
  const [route, setRoute] = useState(currentRoute);
  useEffect(() => addEventListener('hashchange', () => setRoute(currentRoute())), []);
  return route;
}

export function numberIn(text: string | undefined): number | undefined {
  return text !== undefined && /^\d{1,15}$/.test(text) ? Number(text) : undefined;
}

export function selectionFields(selection: Selection): GivenFields {
  return 'run' in selection
    ? selection
    : { versions: selection.spans.map((span) => span.join('-')).join('_') };
}

export function selectionIn({ run, versions = '' }: Fields): Selection {
  if (run !== undefined) return { run: Number(run) };
  return { spans: versions.split('_').map((span) => span.split('-').map(Number) as [number, number]) };
}
