/** The state of audits and of the replica, and an audit that this browser makes and checks itself. */
import type { ComponentChildren } from 'preact';
import { useState } from 'preact/hooks';
import { createChallenge, type Verdict } from '../../library/verifier.js';
import type { Health } from '../../web/api.js';
import { RequestError, ask, runTask } from '../client.js';
import { sentence, showCount, showMoment, showSize } from '../format.js';
import { useDrive, useLoaded } from '../loading.js';
import { Await, Busy, Icon, Name, Notice, Problem } from '../parts/basics.js';

const SHOWN_FAILURES = 5;
const HEALTH_POLL_MS = 5000;

async function audit(root: string, signal: AbortSignal): Promise<Verdict> {
  const challenge = createChallenge({ root });
  let proof: string;
  try {
    proof = await runTask('prove', { challenge }, { signal });
  } catch (error) {
    if (error instanceof RequestError && error.isDamage)
      return { ok: false, failures: [{ reason: error.message }] };
    throw error;
  }
  const worker = new Worker('/audit-worker.js');
  const verdict = new Promise<Verdict>((resolve, reject) => {
    worker.onmessage = ({ data }: MessageEvent<Verdict>) => resolve(data);
    worker.onerror = () => reject(new Error('the proof could not be checked in this browser'));
  });
  worker.postMessage({ challenge, proof });
  return verdict.finally(() => worker.terminate());
}

function Audit({ root }: { root: string }) {
  const { value, error } = useLoaded(root, (signal) => audit(root, signal));
  if (!value) return error ? <Problem error={error} /> : <Busy label="Asking for a proof, and checking it" />;
  if (value.ok)
    return (
      <Notice tone="good">
        <strong>The audit passed.</strong> The proof matches the root <code>{root.slice(0, 16)}…</code>. A
        loss of 1% of what that root covers would have been noticed with 99% certainty.
      </Notice>
    );
  const reasons = [
    ...new Set(
      value.failures.map(
        ({ reason, version }) => `${version === undefined ? '' : `Version ${version}: `}${sentence(reason)}`,
      ),
    ),
  ];
  return (
    <Notice tone="bad">
      <strong>The audit failed.</strong> If the root is right, run <code>flexfs verify</code> to list the
      damage, and <code>flexfs repair</code> to mend it.
      <ul>
        {reasons.slice(0, SHOWN_FAILURES).map((reason) => (
          <li key={reason}>{reason}</li>
        ))}
        {reasons.length > SHOWN_FAILURES && <li>and {reasons.length - SHOWN_FAILURES} more</li>}
      </ul>
    </Notice>
  );
}

function Fact({
  title,
  isGood,
  state,
  children,
}: {
  title: string;
  isGood?: boolean;
  state: string;
  children: ComponentChildren;
}) {
  return (
    <section class="card padded fact">
      <h2>{title}</h2>
      <strong>
        {isGood !== undefined && <Icon name={isGood ? 'good' : 'bad'} />}
        {state}
      </strong>
      <p class="soft">{children}</p>
    </section>
  );
}

function Replica({ url, lag, upToDate, error }: Health['replicas'][number]) {
  const behind = lag ? `${showCount(lag, 'version')} to push` : 'Changes to push';
  return (
    <Fact
      title="Replica"
      state={upToDate ? 'All is pushed' : behind}
      isGood={error ? false : upToDate || undefined}
    >
      <Name text={url} /> {error && sentence(error)}
    </Fact>
  );
}

/** What sync with other machines needs the user for. */
function Sync({ health: { alarms, conflicts, waiting } }: { health: Health }) {
  if (alarms.length + conflicts.length + waiting.length === 0) return null;
  const state =
    alarms.length > 0 ? 'Stuck' : conflicts.length > 0 ? showCount(conflicts.length, 'conflict') : 'Waiting';
  return (
    <Fact
      title="Other machines"
      state={state}
      isGood={alarms.length + conflicts.length > 0 ? false : undefined}
    >
      {alarms.map((alarm) => (
        <span class="line" key={alarm}>
          {sentence(alarm)}
        </span>
      ))}
      {conflicts.map(({ path, keptAs }) => (
        <span class="line" key={keptAs}>
          Both changed <Name text={path} />. The other side is <Name text={keptAs} />.
        </span>
      ))}
      {waiting.map((path) => (
        <span class="line" key={path}>
          A change waits until <Name text={path} /> is closed.
        </span>
      ))}
    </Fact>
  );
}

function Facts({ health }: { health: Health }) {
  const { lastAudit, replicas, isRemote, storeBytes, hasLoss } = health;
  const { versions, oldest, place } = useDrive();
  return (
    <div class="facts">
      <Fact title="History" state={showCount(versions, 'version')} isGood={hasLoss ? false : undefined}>
        Since {showMoment(oldest.time)}
        {storeBytes !== undefined && `, in ${showSize(storeBytes)}`}.
        {hasLoss && ' A part is lost, which flexfs verify lists.'}
      </Fact>
      <Fact
        title="The owner's last audit"
        state={lastAudit ? (lastAudit.ok ? 'Passed' : 'Failed') : 'None yet'}
        isGood={lastAudit?.ok}
      >
        {lastAudit
          ? `On ${showMoment(lastAudit.time)}.${lastAudit.ok ? '' : ' Run flexfs verify.'}`
          : 'flexfs audit makes one.'}
      </Fact>
      <Sync health={health} />
      {replicas.map((replica) => (
        <Replica key={replica.url} {...replica} />
      ))}
      {replicas.length === 0 && (
        <Fact title="Replica" state={isRemote ? 'This is a remote' : 'None'}>
          {isRemote ? (
            <Name text={place} />
          ) : (
            'No copy is known. flexfs push makes one on another disk, on a server or in a bucket.'
          )}
        </Fact>
      )}
    </div>
  );
}

export function Safety() {
  const drive = useDrive();
  const health = useLoaded(
    'health',
    (signal) => ask('health', {}, signal),
    `${drive.root} ${Math.floor(Date.now() / HEALTH_POLL_MS)}`,
  );
  const [pasted, setPasted] = useState<string>();
  const [started, setStarted] = useState<{ root: string; count: number }>();
  const root = pasted ?? health.value?.root ?? '';
  const start = (event: Event) => {
    event.preventDefault();
    setStarted({ root: root.trim(), count: (started?.count ?? 0) + 1 });
  };
  return (
    <>
      <header class="heading">
        <h1>Safety</h1>
      </header>
      <Await of={health}>{(found) => <Facts health={found} />}</Await>
      <form class="card padded audit" onSubmit={start}>
        <h2>Audit in this browser</h2>
        <p>
          The root is one hash that covers every byte of every version. This browser picks random samples, and
          checks the store's proof of them against the root.
        </p>
        <label for="root">Root</label>
        <div class="search">
          <input
            id="root"
            class="root"
            required
            spellcheck={false}
            autocomplete="off"
            value={root}
            onInput={({ currentTarget }) => setPasted(currentTarget.value)}
          />
          <button class="main">Audit</button>
        </div>
        <p class="soft">
          {pasted === undefined &&
            (health.value?.isAnchored === false
              ? "This is the store's own word, since this machine has no record of it. "
              : "This is the store's present root. ")}
          To rely on nothing else, paste a root that you noted down earlier.
        </p>
        {started && <Audit key={started.count} root={started.root} />}
      </form>
    </>
  );
}
