import t from 'tap';
import { TestBucket } from '../helpers/bucket.js';
import { remoteSuite } from '../helpers/remote-suite.js';

remoteSuite(t, () => TestBucket.start());
