import { hash } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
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
    HOME: home,
    AWS_EC2_METADATA_DISABLED: 'true',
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
  const program = `credential_process = echo '{"Version": 1, "AccessKeyId": "a #b", "SecretAccessKey": "secret"}'\n`;
  const config = `[default]\n${keys('old')}aws_session_token = stale\n`;
  t.match(await credentialsOf(config), { accessKey: 'old', sessionToken: 'stale' });
  t.match(await credentialsOf(config + program), { accessKey: 'a #b' });
  t.same(await credentialsOf(config + program, `[default]\n${keys('new')}`), {
    accessKey: 'new',
    secretKey: 'secret',
    sessionToken: undefined,
    expiry: Infinity,
  });
  await t.rejects(
    credentialsOf(`${config}role_arn = arn:aws:iam::1:role/r`),
    /role_arn needs a source_profile/,
  );
});

/** A mock of STS, SSO and both metadata services, and the variables that direct the SDK to it. */
async function startMock(t) {
  const seen = [];
  const Expiration = new Date(Date.now() + 3_600_000).toISOString();
  const server = createServer(({ url, headers }, response) => {
    seen.push(url === '/' ? `STS as ${/Credential=(\w+)/.exec(headers.authorization)[1]}` : url);
    const role = `<AccessKeyId>role</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>token</SessionToken><Expiration>${Expiration}</Expiration>`;
    const roleCredentials = {
      accessKeyId: 'sso',
      secretAccessKey: 's',
      sessionToken: 't',
      expiration: Date.parse(Expiration),
    };
    if (url === '/')
      response.end(
        `<AssumeRoleResponse><AssumeRoleResult><Credentials>${role}</Credentials></AssumeRoleResult></AssumeRoleResponse>`,
      );
    else if (url.startsWith('/federation/')) response.end(JSON.stringify({ roleCredentials }));
    else if (/\/(token|security-credentials\/)$/.test(url)) response.end('name');
    else
      response.end(
        JSON.stringify({
          Code: 'Success',
          AccessKeyId: 'machine',
          SecretAccessKey: 's',
          Token: 't',
          Expiration,
        }),
      );
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.teardown(() => server.close().closeAllConnections());
  const origin = `http://127.0.0.1:${server.address().port}`;
  const variables = {
    AWS_ENDPOINT_URL: origin,
    AWS_EC2_METADATA_SERVICE_ENDPOINT: origin,
    AWS_CONTAINER_CREDENTIALS_FULL_URI: `${origin}/container`,
    AWS_CONTAINER_CREDENTIALS_RELATIVE_URI: '',
  };
  return { seen, variables, Expiration };
}

const ROLE = '[default]\nrole_arn = arn:aws:iam::1:role/r\n';

t.test('roles are assumed, and SSO tokens are exchanged', async (t) => {
  const { seen, variables, Expiration } = await startMock(t);
  t.same(await credentialsOf(`${ROLE}source_profile = my work`, `[my work]\n${keys('base')}`, variables), {
    accessKey: 'role',
    secretKey: 's',
    sessionToken: 'token',
    expiry: Date.parse(Expiration),
  });
  t.same(seen, ['STS as base']);
  mkdirSync(join(home, '.aws/sso/cache'), { recursive: true });
  const token = JSON.stringify({ accessToken: 't', expiresAt: Expiration });
  writeFileSync(join(home, `.aws/sso/cache/${hash('sha1', 'ours')}.json`), token);
  const session = `[sso-session ours]\nsso_region = us-east-1\nsso_start_url = ${ENDPOINT}\n`;
  const config = `${session}[default]\nsso_session = ours\nsso_account_id = 1\nsso_role_name = r`;
  t.match(await credentialsOf(config, '', variables), { accessKey: 'sso' });
});

t.test('a metadata service is asked only if the profile names it', async (t) => {
  const { seen, variables } = await startMock(t);
  const enabled = { ...variables, AWS_EC2_METADATA_DISABLED: '' };
  await t.rejects(credentialsOf('', '', enabled), /there are no S3 credentials/);
  await credentialsOf(`${ROLE}defaults_mode = auto\nsource_profile = a`, `[a]\n${keys('base')}`, enabled);
  await t.rejects(credentialsOf(`${ROLE}credential_source = Ec2InstanceMetadata`, '', variables), /disabled/);
  t.same(seen, ['STS as base']);
  for (const source of ['Ec2InstanceMetadata', 'EcsContainer']) {
    seen.length = 0;
    await credentialsOf(`${ROLE}credential_source = ${source}`, '', enabled);
    t.equal(seen.at(-1), 'STS as machine');
  }
});

t.test('a credential_process that fails is reported in one line', async (t) => {
  const config = '[default]\ncredential_process = ls /missing';
  await t.rejects(credentialsOf(config), {
    message: /^there are no S3 credentials .*No such file.*$/,
    exitCode: 3,
  });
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
