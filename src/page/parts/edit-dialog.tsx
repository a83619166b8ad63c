/** Shows what a restore, an undo or a merge would change, and then does it. */
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { Edit } from '../../web/api.js';
import { ask } from '../client.js';
import { sentence } from '../format.js';
import { useLoaded } from '../loading.js';
import { Await, Name, Notice, Problem } from './basics.js';
import { Changes } from './changes.js';

interface Props {
  readonly title: string;
  readonly edit: Edit;
  /** `version` is the one that the edit made, if any. */
  readonly onEnd: (version?: number) => void;
}

const UNDO_WORDS = {
  action: 'Undo',
  conflicts: 'Later work is in the way:',
  forced: 'This later work will be overwritten:',
  force: 'Let the older state win',
};

const MERGE_WORDS = {
  action: 'Merge',
  conflicts: 'The two sides conflict:',
  forced: 'This work here will be overwritten:',
  force: 'Let the fork win',
};

export function EditDialog({ title, edit: given, onEnd }: Props) {
  const dialog = useRef<HTMLDialogElement>(null);
  const [force, setForce] = useState(false);
  const [outcome, setOutcome] = useState<{ isBusy?: boolean; error?: unknown }>({});
  const [attempts, setAttempts] = useState(0);
  const made = useRef<number | undefined>(undefined);
  const edit = 'restore' in given ? given : { ...given, force };
  const words = 'merge' in edit ? MERGE_WORDS : UNDO_WORDS;
  const plan = useLoaded([edit, attempts], (signal) => ask('plan', edit, signal));
  const { changes = [], conflicts = [] } = plan.value ?? {};
  useLayoutEffect(() => dialog.current?.showModal(), []);
  const apply = () => {
    setOutcome({ isBusy: true });
    ask('apply', { ...edit, digest: plan.value?.digest ?? '' }).then(
      ({ version }) => {
        made.current = version;
        dialog.current?.close();
      },
      (error: unknown) => {
        setOutcome({ error });
        setAttempts(attempts + 1);
      },
    );
  };
  return (
    <dialog
      ref={dialog}
      aria-labelledby="edit-title"
      onClose={() => onEnd(made.current)}
      onCancel={(event) => outcome.isBusy && event.preventDefault()}
    >
      <h2 id="edit-title">{title}</h2>
      <div class="plan" tabIndex={0} role="region" aria-label="What will change">
        <Await of={plan}>
          {(found) => (
            <>
              {found.warning && <Notice tone="bad">{sentence(found.warning)}</Notice>}
              {conflicts.length > 0 && (
                <Notice tone="bad">
                  <strong>{force ? words.forced : words.conflicts}</strong>
                  <ul>
                    {conflicts.map(({ path, reason }) => (
                      <li key={path}>
                        <Name text={path} />: {reason}
                      </li>
                    ))}
                  </ul>
                </Notice>
              )}
              {found.left.map(({ path, reason }) => (
                <Notice tone="note" key={path}>
                  <Name text={path} />: {reason}
                </Notice>
              ))}
              {changes.length > 0 && <p>This makes a new version, which you can take back. It changes:</p>}
              {changes.length + conflicts.length + found.left.length === 0 && (
                <p>There is nothing to change: the drive is like that already.</p>
              )}
              <Changes list={found} />
            </>
          )}
        </Await>
      </div>
      {(force || conflicts.length > 0) && (
        <label>
          <input type="checkbox" checked={force} onChange={() => setForce(!force)} /> {words.force}
        </label>
      )}
      {outcome.error !== undefined && <Problem error={outcome.error} />}
      <div class="actions">
        <button autofocus disabled={outcome.isBusy} onClick={() => dialog.current?.close()}>
          Cancel
        </button>
        <button class="main" disabled={changes.length === 0 || outcome.isBusy} onClick={apply}>
          {outcome.isBusy ? 'Working…' : 'restore' in edit ? 'Restore' : words.action}
        </button>
      </div>
    </dialog>
  );
}
