import { DamageError, messageOf } from '../../util/errors.js';
import { explain, type Database } from './connection.js';

/** The first fault that SQLite finds in its own B-trees. Such a fault could spoil later writes although every version reads. */
export function structuralFaultOf(db: Database): string | undefined {
  try {
    const answer = db.pragma('quick_check(1)', { simple: true }) as string;
    return answer === 'ok' ? undefined : answer.replace(/^\*.*\n/, '');
  } catch (error) {
    if (explain(error) instanceof DamageError) return messageOf(error);
    throw explain(error);
  }
}
