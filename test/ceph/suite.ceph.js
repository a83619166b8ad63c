import t from 'tap';
import { TestBucket } from '../helpers/bucket.js';
import { remoteSuite } from '../helpers/remote-suite.js';
import { syncSuite } from '../helpers/sync-suite.js';

remoteSuite(t, () => TestBucket.start());
syncSuite(t, () => TestBucket.start());
