// The bucket's benchmark at ten times the size, on the loopback service that the AWS_* variables name.
import { measure as measureBucket } from './bucket.js';

export const measure = () => measureBucket(20);
