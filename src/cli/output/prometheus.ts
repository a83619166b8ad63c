import { printable } from '../../encoding/text.js';

/** Prometheus's text format, as the node exporter's textfile collector reads it. */

/** A gauge's name without the `flexfs_` prefix, its help, and its value. A gauge with no value is left out. */
export type Gauge = readonly [name: string, help: string, value: number | boolean | null | undefined];

export function prometheusLines(store: string, gauges: readonly Gauge[]): string[] {
  const label = printable(store).replace(/["\\]/g, '\\$&');
  return gauges.flatMap(([name, help, value]) =>
    value === null || value === undefined
      ? []
      : [
          `# HELP flexfs_${name} ${help}`,
          `# TYPE flexfs_${name} gauge`,
          `flexfs_${name}{store="${label}"} ${Number(value)}`,
        ],
  );
}
