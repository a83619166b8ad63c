import t from 'tap';
import { SecondDisk } from '../../helpers/server.js';
import { syncSuite } from '../../helpers/sync-suite.js';

syncSuite(t, (t) => SecondDisk.start(t));
