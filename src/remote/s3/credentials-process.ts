/**
 * Prints the credentials of an AWS profile, as the AWS SDK resolves them. This is a child process, because
 * the SDK takes its settings from `process.env`, and reads token files that may lie in the drive.
 */
import { json } from 'node:stream/consumers';
import { fromIni } from '@aws-sdk/credential-provider-ini';
import { fromProcess } from '@aws-sdk/credential-provider-process';
import { messageOf } from '../../util/errors.js';
import { parseAwsFiles } from './aws-files.js';
import type { CredentialsRequest } from './profile.js';

const { profile, region, paths, texts } = (await json(process.stdin)) as CredentialsRequest;
// The SDK's `credential_source` ignores the variable that turns instance metadata off, so make that source invalid.
const isOff = /^true$/i.test(process.env.AWS_EC2_METADATA_DISABLED ?? '');
const allowed = (text: string) => (isOff ? text.replaceAll('= Ec2InstanceMetadata', '$& (disabled)') : text);
const { configFile, credentialsFile } = await parseAwsFiles(paths, texts.map(allowed));
const own = { ...configFile[profile], ...credentialsFile[profile] };
// The AWS CLI prefers a `credential_process` to keys in the config file, and `fromIni` does not.
const provider = own.credential_process && !own.role_arn ? fromProcess : fromIni;
// Without a fixed mode and a region, the SDK's clients may ask the instance metadata service for the region.
const options = { profile, clientConfig: { profile, defaultsMode: 'standard' as const } };
const callerClientConfig = { region: () => Promise.resolve(region) };
const answer = await provider(options)({ callerClientConfig }).catch(messageOf);
process.stdout.write(JSON.stringify(answer), () => process.exit());
