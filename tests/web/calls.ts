// Ordinary calls, as a user of the generated types writes them. test_typescript.py compiles and runs this.
import createClient from "openapi-fetch";
import type { components, paths } from "./api.js";

declare const process: { argv: string[] };

const api = createClient<paths>({
  baseUrl: process.argv[2],
  querySerializer: { object: { style: "form", explode: true } },
});

function ok<T>(reply: { data?: T; error?: components["schemas"]["Problem"] }): T {
  if (reply.data === undefined) throw new Error(reply.error?.detail);
  return reply.data;
}

const job: components["schemas"]["Request"] = {
  queue: "backups",
  exclusive: "server",
  data: { indices: ["server"], server: "db1", disks: [{ size: 5 }] },
  headers: { Accept: "text/plain" },
  body: [1, 2],
  secrets: { password: "s3" },
  activity: { user: "ann" },
  timeout: 600,
};
const made = ok(await api.POST("/v1/requests", { body: job }));
const uuid: string = made.uuid;
const path = { uuid };
const created: Date = new Date(made.created);
const finished: string | null = made.finished;
const status: "waiting" | "blocked" | "running" | "succeeded" | "failed" | "canceled" = made.status;
const holder: string | null | undefined = (await api.POST("/v1/requests", { body: job })).error?.holder;
ok(await api.PUT("/v1/requests/{uuid}", { params: { path }, body: made }));

const queue = { path: { queue: "backups" } };
const [claimed] = ok(await api.POST("/v1/queues/{queue}/claim", { params: queue, body: { lease: 600 } })).items;
const params = { path, header: { "Lease-Token": claimed.lease.token } };
const attempt: number = claimed.attempt;
const renewed = ok(await api.PATCH("/v1/requests/{uuid}", { params, body: { progress: 40, data: { step: 2 } } }));
const expires: string | undefined = renewed.lease?.expires;
const error = { code: "busy", message: "The disk is busy." };
const released = ok(await api.POST("/v1/requests/{uuid}/release", { params, body: { error } }));
ok(await api.PUT("/v1/requests/{uuid}", { params: { path }, body: { state: 2, result: { rows: 3 } } }));

const found = ok(await api.GET("/v1/requests", { params: { query: { properties: { server: "db1" }, limit: 5 } } }));
const cursor: string | null = found.next_cursor;
const batch = ok(await api.POST("/v1/batch", { body: { items: [{ data: { a: 1 } }, { progress: 101 }] } }));

const name = { path: { name: "nightly" } };
const trigger = ok(await api.PUT("/v1/triggers/{name}", { params: name, body: { request: { queue: "a", data: { a: 1 } } } }));
const run = ok(await api.POST("/v1/triggers/{name}/run", { params: name }));
const value = ok(await api.PUT("/v1/values/{name}", { params: name, body: { value: { a: [1] } } }));
const user = ok(await api.PUT("/v1/users/{id}", { params: { path: { id: "ann" } }, body: { first_name: "Ann" } }));
const post = ok(await api.POST("/v1/activities", { body: { user: "ann", type: "edit", data: { title: "A" } } }));
const depth = ok(await api.GET("/v1/queues/{queue}", { params: queue }));
const stats = ok(await api.GET("/v1/stats"));

const numbers: number[] = [made.version, made.state, trigger.version, value.version, depth.ready, stats.totals.failed];
const texts: string[] = [trigger.name, value.name, user.id, post.id, post.posted, stats.from, ...made.warnings];

// @ts-expect-error: only a claim's reply has the token.
renewed.lease?.token;
// @ts-expect-error: a request in flight has no outcome.
const outcome: string = made.outcome;
// @ts-expect-error: no reply shows them.
made.secrets;

console.log(
  JSON.stringify({
    made: [status, finished, made.data.server, holder === uuid, created.getTime() > 0],
    claimed: [attempt, claimed.secrets?.password, typeof expires, released.last_error?.code],
    found: [found.items.map((each) => each.outcome), cursor],
    others: [batch.items.map((each) => each.problem?.code ?? each.status), run.trigger?.name],
    types: [...new Set([...numbers, ...texts].map((each) => typeof each))],
  }),
);
