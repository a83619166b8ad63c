import { UsageError, codeOf } from '../../util/errors.js';

export const DEFAULT_REGION = 'us-east-1';

const REGION = /^[a-z\d]+(-[a-z\d]+)*$/;
const ELSEWHERE = [
  'PermanentRedirect',
  'TemporaryRedirect',
  'MovedPermanently',
  'AuthorizationHeaderMalformed',
  'IllegalLocationConstraintException',
];

/** The host name of Amazon S3 in a region. The S3 client's own table lacks the newer regions. */
export function amazonHost(region: string): string {
  if (!REGION.test(region)) throw new UsageError(`'${region}' is not the name of an AWS region`);
  if (region.startsWith('cn-')) return `s3.${region}.amazonaws.com.cn`;
  return `s3.${region}.amazonaws.${region.startsWith('eusc-') ? 'eu' : 'com'}`;
}

/**
 * Returns the bucket's region if the error says that the request went to the wrong one, and otherwise
 * undefined.
 */
export function regionIn(error: unknown): string | undefined {
  if (!ELSEWHERE.includes(codeOf(error))) return undefined;
  const { amzBucketRegion, region } = error as { amzBucketRegion?: unknown; region?: unknown };
  const named = amzBucketRegion ?? region;
  return typeof named === 'string' && REGION.test(named) ? named : undefined;
}
