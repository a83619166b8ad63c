/** Checks a proof on a thread of its own, since hashing it takes long enough to freeze the page. */
import { verifyProof } from '../library/verifier.js';

onmessage = ({ data: { challenge, proof } }: MessageEvent<{ challenge: string; proof: string }>) => {
  const text = atob(proof);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  postMessage(verifyProof(challenge, bytes));
};
