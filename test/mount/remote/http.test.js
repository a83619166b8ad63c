import t from 'tap';
import { Served } from '../../helpers/server.js';
import { remoteSuite } from '../../helpers/remote-suite.js';

remoteSuite(t, (t) => Served.start(t));
