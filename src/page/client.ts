/** Talks to the server. */
import type { Failure, Located, Queries, TaskEvent, Tasks } from '../web/api.js';

const TOKEN_KEY = 'flexfs token';

export class RequestError extends Error {
  /** `status` is 0 if the server did not answer. */
  constructor(
    message: string,
    readonly status: number,
    readonly isDamage = false,
  ) {
    super(message);
  }
}

/** Moves the token from the address to this origin's storage, so that no bookmark or shared link holds it. */
export function keepToken(): void {
  const token = new URLSearchParams(location.search).get('token');
  if (token === null) return;
  localStorage.setItem(TOKEN_KEY, token.replace(/\W/g, ''));
  history.replaceState(null, '', `/${location.hash}`);
}

function errorOf({ message, exitCode }: Failure, status: number): RequestError {
  return new RequestError(message, status, exitCode === 1);
}

async function post(path: string, request: object, signal?: AbortSignal): Promise<Response> {
  const headers = {
    authorization: `Bearer ${localStorage.getItem(TOKEN_KEY)}`,
    'content-type': 'application/json',
  };
  const response = await fetch(path, {
    method: 'POST',
    headers,
    body: JSON.stringify(request),
    signal,
  }).catch(() => {
    throw new RequestError(
      'flexfs web does not answer; start it again, and open the address that it prints',
      0,
    );
  });
  if (!response.ok) throw errorOf((await response.json()) as Failure, response.status);
  return response;
}

export async function ask<Name extends keyof Queries>(
  name: Name,
  request: Parameters<Queries[Name]>[0],
  signal?: AbortSignal,
) {
  return (await (await post(`/api/${name}`, request, signal)).json()) as ReturnType<Queries[Name]>;
}

export async function pictureOf(picture: Located, signal: AbortSignal): Promise<ArrayBuffer> {
  return (await post('/picture', picture, signal)).arrayBuffer();
}

export async function download(located: Located): Promise<void> {
  Object.assign(document.createElement('a'), { href: await ask('ticket', located), download: '' }).click();
}

export interface Watcher<Result> {
  readonly signal: AbortSignal;
  readonly onProgress?: (share: number) => void;
  readonly onEarlyResult?: (result: Result) => void;
}

export async function runTask<Name extends keyof Tasks>(
  name: Name,
  request: Parameters<Tasks[Name]>[0],
  watcher: Watcher<ReturnType<Tasks[Name]>>,
) {
  const { body } = await post(`/task/${name}`, request, watcher.signal);
  const reader = (body as ReadableStream<BufferSource>).pipeThrough(new TextDecoderStream()).getReader();
  let line = '';
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    for (const [index, piece] of part.value.split('\n').entries()) {
      const event = index > 0 ? (JSON.parse(line) as TaskEvent<ReturnType<Tasks[Name]>>) : undefined;
      line = event ? piece : line + piece;
      if (!event) continue;
      if ('error' in event) throw errorOf(event.error, 409);
      if ('progress' in event) watcher.onProgress?.(event.progress);
      else if (event.isFinal) return event.result;
      else watcher.onEarlyResult?.(event.result);
    }
  }
  throw new RequestError('the work ended with no answer; the terminal of flexfs web may say why', 500);
}
