import { useEffect, useState } from 'preact/hooks';
import type { Located } from '../../web/api.js';
import { pictureOf } from '../client.js';
import { visible } from '../format.js';
import { useLoaded } from '../loading.js';
import { Await, Empty } from './basics.js';

/** An SVG file can hold scripts. A blob's address has this page's origin if it is opened in a tab, and a data address has none. */
async function addressOf(picture: Located, mime: string, signal: AbortSignal): Promise<string> {
  const bytes = await pictureOf(picture, signal);
  if (mime !== 'image/svg+xml') return URL.createObjectURL(new Blob([bytes], { type: mime }));
  return `data:${mime};base64,${btoa(Array.from(new Uint8Array(bytes), (byte) => String.fromCharCode(byte)).join(''))}`;
}

export function Picture({ of: { path, version }, mime }: { of: Located; mime: string }) {
  const address = useLoaded([path, version], (signal) => addressOf({ path, version }, mime, signal));
  const [broken, setBroken] = useState<string>();
  useEffect(() => () => address.value && URL.revokeObjectURL(address.value), [address.value]);
  return (
    <Await of={address}>
      {(src) =>
        broken === src ? (
          <Empty title="This picture cannot be shown" />
        ) : (
          <div class="picture">
            <img src={src} alt={`${visible(path)} in version ${version}`} onError={() => setBroken(src)} />
          </div>
        )
      }
    </Await>
  );
}
