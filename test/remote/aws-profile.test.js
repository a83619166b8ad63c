import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { loadProfile } from '../../dist/remote/s3/profile.js';
import { amazonHost } from '../../dist/remote/s3/region.js';
import { Drive } from '../helpers/drive.js';

const { home } = Drive.for(t);
const ENDPOINT = 'http://127.0.0.1:9/';
const keys = (id) => `aws_access_key_id = ${id}\naws_secret_access_key = secret\n`;

function profileOf(config, credentials = '', variables = {}) {
  const env = {
    AWS_CONFIG_FILE: join(home, 'config'),
    AWS_SHARED_CREDENTIALS_FILE: join(home, 'credentials'),
  };
  writeFileSync(env.AWS_CONFIG_FILE, config);
  writeFileSync(env.AWS_SHARED_CREDENTIALS_FILE, credentials);
  return loadProfile({ ...env, ...variables });
}

t.test('an endpoint is found in each syntax that the AWS tools take', async (t) => {
  for (const [config, AWS_PROFILE] of [
    [`[profile 'my work']\nendpoint_url = ${ENDPOINT}`, 'my work'],
    [`[profile "my work"]\nendpoint_url = ${ENDPOINT} # ours`, 'my work'],
    [`[default]\nendpoint_url: ${ENDPOINT}`],
    [`[default]\n  output =\n  endpoint_url = ${ENDPOINT}`],
    [`[default]\n  s3 =\n    endpoint_url = http://127.0.0.1:1\n  endpoint_url = ${ENDPOINT}`],
  ]) {
    t.equal(profileOf(config, '', { AWS_PROFILE }).endpoint?.href, ENDPOINT, config);
  }
  t.notOk(
    profileOf(`[default]\nendpoint_url = ${ENDPOINT}\nignore_configured_endpoint_urls = true`).endpoint,
  );
});

t.test('credentials come whole from one place, in the order of the AWS tools', async (t) => {
  const program = `credential_process = echo '{"AccessKeyId": "a #b", "SecretAccessKey": "secret"}'\n`;
  const config = `[default]\n${keys('old')}aws_session_token = stale\n`;
  t.match(await profileOf(config).credentials(), { accessKey: 'old', sessionToken: 'stale' });
  t.match(await profileOf(config + program).credentials(), { accessKey: 'a #b' });
  t.same(await profileOf(config + program, `[default]\n${keys('new')}`).credentials(), {
    accessKey: 'new',
    secretKey: 'secret',
    sessionToken: undefined,
    expiry: Infinity,
  });
  await t.rejects(profileOf(`${config}role_arn = arn:aws:iam::1:role/r`).credentials(), /assumes no roles/);
});

t.test("each of Amazon's partitions has its own host", async (t) => {
  t.same(['mx-central-1', 'cn-northwest-1', 'eusc-de-east-1'].map(amazonHost), [
    's3.mx-central-1.amazonaws.com',
    's3.cn-northwest-1.amazonaws.com.cn',
    's3.eusc-de-east-1.amazonaws.eu',
  ]);
  t.throws(() => amazonHost('a.b/'), /not the name of an AWS region/);
});
