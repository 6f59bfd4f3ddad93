// The service's client, for the backend and the worker. `npm run build` makes api.d.ts from /openapi.json.
import createClient from "openapi-fetch";
import type { components, paths } from "./api.js";

export type Schemas = components["schemas"];

export const QUEUE = "reports";
export const url = process.env.ACTIVITY_URL ?? "http://localhost:8081";
const key = process.env.ACTIVITY_KEY;

export const service = createClient<paths>({
  baseUrl: url,
  headers: key ? { Authorization: `Bearer ${key}` } : {},
  // A query's properties are parameters of their own, as in ?server=db1.
  querySerializer: { object: { style: "form", explode: true } },
});

/** The service said no, and would say so again. Any other error may pass. */
export class Refused extends Error {}

export async function ok<T>(call: Promise<{ data?: T; error?: Schemas["Problem"]; response: Response }>): Promise<T> {
  const { data, error, response } = await call;
  if (data !== undefined) return data;
  const message = `${response.status} ${error?.detail ?? response.statusText}`;
  throw response.status < 500 && response.status !== 429 ? new Refused(message) : new Error(message);
}
