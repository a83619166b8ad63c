// A fresh bucket on the gateway that scripts/with-ceph.sh has started.
import { randomBytes } from 'node:crypto';
import { Agent } from 'node:http';
import { Client } from 'minio';

export class TestBucket {
  static async start() {
    const {
      AWS_ENDPOINT_URL: endpoint,
      AWS_ACCESS_KEY_ID: accessKey,
      AWS_SECRET_ACCESS_KEY: secretKey,
    } = process.env;
    if (!endpoint?.startsWith('http://127.0.0.1:'))
      throw new Error('these tests need a gateway on loopback; run npm run test:ceph');
    const bucket = Object.assign(new TestBucket(), {
      endpoint,
      name: `test-${randomBytes(6).toString('hex')}`,
    });
    const port = Number(new URL(endpoint).port);
    bucket.client = new Client({
      endPoint: '127.0.0.1',
      port,
      useSSL: false,
      // A connection that is kept would be dead after a long wait in which the thread was blocked.
      transportAgent: new Agent({ keepAlive: false }),
      accessKey,
      secretKey,
      region: 'us-east-1',
    });
    await bucket.client.makeBucket(bucket.name);
    return bucket;
  }

  admit(env, prefix = 'some/volume', endpoint = this.endpoint) {
    env.AWS_ENDPOINT_URL = endpoint;
    return (env.URL = `s3://${this.name}/${prefix}`);
  }

  /** Largest first. */
  async objects(part = '') {
    const all = await this.client.listObjectsV2(this.name, '', true).toArray();
    return all.filter(({ name }) => name.includes(part)).sort((a, b) => b.size - a.size);
  }

  async read(name) {
    return Buffer.concat(await (await this.client.getObject(this.name, name)).toArray());
  }

  write(name, bytes) {
    return this.client.putObject(this.name, name, bytes);
  }

  remove(name) {
    return this.client.removeObject(this.name, name);
  }

  async storedBytes() {
    return (await this.objects()).reduce((sum, { size }) => sum + size, 0);
  }

  async holds(text) {
    const objects = await Promise.all((await this.objects()).map(({ name }) => this.read(name)));
    return objects.some((bytes) => bytes.includes(text));
  }

  /** Spoils a fifth of the largest pack. */
  async damage() {
    const [{ name, size }] = await this.objects('packs/');
    await this.write(name, (await this.read(name)).fill(7, Math.floor(0.4 * size), Math.floor(0.6 * size)));
  }
}
