// A worker, with a `work` key. It takes one job at a time, and keeps its lease while it works.
import { setTimeout as sleep } from "node:timers/promises";
import { ok, QUEUE, Refused, type Schemas, service } from "./service.js";

type Job = Schemas["Claimed"];
type Report = Schemas["Request"];

const LEASE = Number(process.env.LEASE ?? 30); // In seconds.
const GRACE = Number(process.env.GRACE ?? 20); // How long the job in hand may go on after SIGTERM.
const BEAT = Math.min(1000, (LEASE * 1000) / 3); // Between reports, in milliseconds.
const soon = () => AbortSignal.timeout(Math.round((LEASE * 1000) / 3));

/** Your work. It must stop when `signal` aborts, because another worker may have the job by then. */
async function render(job: Job, tell: (report: Report) => void, signal: AbortSignal): Promise<unknown> {
  const pages = job.data.pages;
  if (typeof pages !== "number" || pages < 1) throw new Error("A report needs at least one page.");
  for (let page = 1; page <= pages; page++) {
    tell({ progress: (100 * (page - 1)) / pages, display_message: `Page ${page} of ${pages}` });
    await sleep(500, undefined, { signal });
  }
  return { pages };
}

async function handle(job: Job, outOfTime: AbortSignal): Promise<void> {
  const params = { path: { uuid: job.uuid }, header: { "Lease-Token": job.lease.token } };
  const put = (body: Report) => ok(service.PUT("/v1/requests/{uuid}", { params, body, signal: soon() }));
  const held = new AbortController();
  const expire = (since: number) =>
    setTimeout(() => held.abort(new Error("The lease ran out.")), since + LEASE * 1000 - performance.now());
  let expiry = expire(performance.now());
  let latest: Report = {};

  /** Repeats a call until it is answered, or the lease is gone. */
  async function persist(call: () => Promise<unknown>): Promise<void> {
    for (;;) {
      const since = performance.now();
      try {
        await call();
        clearTimeout(expiry);
        expiry = expire(since);
        return;
      } catch (error) {
        if (error instanceof Refused) throw error; // It was canceled, or is another worker's.
        await sleep(BEAT, undefined, { signal: held.signal });
      }
    }
  }

  const done = new AbortController();
  const renewals = (async () => {
    while (!done.signal.aborted) {
      await persist(() => put(latest)); // Any report renews the lease.
      await sleep(BEAT, undefined, { signal: done.signal }).catch(() => {});
    }
  })().catch((error) => held.abort(error));

  const end = await render(job, (report) => (latest = report), AbortSignal.any([held.signal, outOfTime])).then(
    (result) => () => put({ state: 2, progress: 100, display_message: "Done", result }),
    (error) => () => {
      const failure = { code: "render_failed", message: error instanceof Error ? error.message : String(error) };
      const body = outOfTime.aborted ? {} : { error: failure, delay: job.attempt };
      return ok(service.POST("/v1/requests/{uuid}/release", { params, body, signal: soon() }));
    },
  );
  done.abort();
  await renewals;
  try {
    held.signal.throwIfAborted();
    await persist(end);
  } catch (error) {
    console.warn(`Gave up ${job.uuid}: ${held.signal.reason ?? error}`);
  } finally {
    clearTimeout(expiry);
  }
}

const stop = new AbortController();
const outOfTime = new AbortController();
for (const name of ["SIGTERM", "SIGINT"]) {
  process.once(name, () => {
    stop.abort();
    setTimeout(() => outOfTime.abort(), GRACE * 1000).unref();
  });
}

while (!stop.signal.aborted) {
  // Hanging up on a claim that still waits costs no job an attempt.
  const claiming = new AbortController();
  const hangUp = () => claiming.abort();
  const silence = setTimeout(hangUp, 30_000);
  stop.signal.addEventListener("abort", hangUp);
  try {
    const options = { params: { path: { queue: QUEUE } }, body: { lease: LEASE, wait: 20 }, signal: claiming.signal };
    const [job] = (await ok(service.POST("/v1/queues/{queue}/claim", options))).items;
    if (job) await handle(job, outOfTime.signal);
  } catch (error) {
    if (error instanceof Refused) throw error; // Most likely, the key is wrong.
    if (stop.signal.aborted) break;
    console.warn(`The service is away: ${error}`);
    await sleep(1000);
  } finally {
    clearTimeout(silence);
    stop.signal.removeEventListener("abort", hangUp);
  }
}
