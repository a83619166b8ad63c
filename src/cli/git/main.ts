#!/usr/bin/env node
/**
 * git-remote-flexfs, which speaks the protocol of gitremote-helpers(7). Ref names are bytes, so the text is
 * handled as latin1.
 */
import { createInterface } from 'node:readline';
import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { UsageError } from '../../util/errors.js';
import { fail, write } from '../output/print.js';
import { storeAt } from './address.js';
import { Helper } from './helper.js';

function reply(lines: readonly Binary[]): void {
  write(fromBinary([...lines, ''].map((line) => `${line}\n`).join('')));
}

async function main(): Promise<void> {
  const [name, address] = process.argv.slice(2);
  const helper = new Helper({ name, address, store: storeAt(address) });
  let batch: { command: 'fetch' | 'push'; requests: Binary[] } | undefined;
  for await (const line of createInterface({ input: process.stdin.setEncoding('latin1') })) {
    const [, command, rest] = /^([^ ]*) ?(.*)$/s.exec(line) as string[];
    if (command === 'capabilities') reply(['option', 'fetch', 'push', 'object-format']);
    else if (command === 'option')
      write(`${helper.option(rest.split(' ')[0], rest.replace(/^[^ ]* ?/, ''))}\n`);
    else if (command === 'list') reply(await helper.list(rest === 'for-push'));
    else if (command === 'fetch' || command === 'push')
      (batch ??= { command, requests: [] }).requests.push(rest);
    else if (command !== '')
      throw new UsageError(`Git asked for '${command}', which this helper does not know`);
    else if (!batch) return;
    else {
      reply(await helper[batch.command](batch.requests));
      batch = undefined;
    }
  }
}

void main()
  .catch(fail)
  .finally(() => process.stdin.destroy());
