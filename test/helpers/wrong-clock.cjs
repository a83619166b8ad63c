// Preloaded through NODE_OPTIONS, this puts the clock of flexfs and its daemon off by CLOCK_DAYS.
const { now } = Date;
Date.now = () => now() + Math.round(86_400_000 * Number(process.env.CLOCK_DAYS));
