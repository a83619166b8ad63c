import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { loadProfile } from '../../../dist/remote/s3/profile.js';
import { amazonHost } from '../../../dist/remote/s3/region.js';
import { scratchDirectory } from '../../helpers/drive.js';

const home = scratchDirectory();
t.teardown(() => rmSync(home, { recursive: true }));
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

const credentialsOf = async (...files) => (await profileOf(...files)).credentials();

t.test('an endpoint is found in each syntax that the AWS tools take', async (t) => {
  for (const [config, AWS_PROFILE] of [
    [`[profile 'my work']\nendpoint_url = ${ENDPOINT}`, 'my work'],
    [`[profile "my work"]\nendpoint_url = ${ENDPOINT} # ours`, 'my work'],
    [`[profile a.b]\nEndpoint_URL=${ENDPOINT}`, 'a.b'],
    [`\ufeff[profile default]\r\nendpoint_url = ${ENDPOINT}\r\n`],
    [`[default]\nservices = our s3\n[services our s3]\ns3 =\n  endpoint_url = ${ENDPOINT}`],
    [`[default]\nendpoint_url: ${ENDPOINT}`],
    [`[default]\n  output =\n  endpoint_url = ${ENDPOINT}`],
    [`[default]\n  s3 =\n    endpoint_url = http://127.0.0.1:1\n  endpoint_url = ${ENDPOINT}`],
  ]) {
    t.equal((await profileOf(config, '', { AWS_PROFILE })).endpoint?.href, ENDPOINT, config);
  }
  t.notOk(
    (await profileOf(`[default]\nendpoint_url = ${ENDPOINT}\nignore_configured_endpoint_urls = true`))
      .endpoint,
  );
});

t.test('credentials come whole from one place, in the order of the AWS tools', async (t) => {
  const program = `credential_process = echo '{"AccessKeyId": "a #b", "SecretAccessKey": "secret"}'\n`;
  const config = `[default]\n${keys('old')}aws_session_token = stale\n`;
  t.match(await credentialsOf(config), { accessKey: 'old', sessionToken: 'stale' });
  t.match(await credentialsOf(config + program), { accessKey: 'a #b' });
  t.same(await credentialsOf(config + program, `[default]\n${keys('new')}`), {
    accessKey: 'new',
    secretKey: 'secret',
    sessionToken: undefined,
    expiry: Infinity,
  });
  await t.rejects(credentialsOf(`${config}role_arn = arn:aws:iam::1:role/r`), /assumes no roles/);
});

t.test('a profile that is missing or cannot be read is an error, and an empty one is not', async (t) => {
  await t.rejects(profileOf('[profile a]', '', { AWS_PROFILE: 'b' }), /there is no AWS profile b/);
  await t.rejects(profileOf('', '', { AWS_CONFIG_FILE: home }), /Is a directory/);
  await t.rejects(profileOf('[default]\nservices = Ours\n[services ours]'), /names \[services Ours\]/);
  await t.resolves(profileOf('[profile a]', '', { AWS_PROFILE: 'a' }));
});

t.test("each of Amazon's partitions has its own host", async (t) => {
  t.same(['mx-central-1', 'cn-northwest-1', 'eusc-de-east-1'].map(amazonHost), [
    's3.mx-central-1.amazonaws.com',
    's3.cn-northwest-1.amazonaws.com.cn',
    's3.eusc-de-east-1.amazonaws.eu',
  ]);
  t.throws(() => amazonHost('a.b/'), /not the name of an AWS region/);
});
