// Your own server. It holds a `write` key, enqueues reports, and gives each page a token for its own report.
import { readFile } from "node:fs/promises";
import { createServer, type IncomingMessage } from "node:http";
import { ok, QUEUE, Refused, service, url } from "./service.js";

export type Grant = { events: string };

const port = Number(process.env.PORT ?? 8092);
const user = "ann"; // Take this from your own sign-in.
const soon = () => AbortSignal.timeout(10_000);

async function enqueue(pages: number): Promise<{ uuid: string }> {
  const body = { queue: QUEUE, data: { indices: ["owner"], owner: user, pages } };
  const { uuid } = await ok(service.POST("/v1/requests", { body, signal: soon() }));
  return { uuid };
}

async function grant(uuid: string): Promise<Grant> {
  const report = await ok(service.GET("/v1/requests/{uuid}", { params: { path: { uuid } }, signal: soon() }));
  if (report.data.owner !== user) throw new Refused("That is not your report.");
  const topic = `request:${uuid}`;
  const { token } = await ok(service.POST("/v1/tokens", { body: { sub: user, topics: [topic] }, signal: soon() }));
  return { events: `${url}/v1/events?${new URLSearchParams({ topic, access_token: token })}` };
}

async function answer(request: IncomingMessage): Promise<[type: string, body: string | Buffer]> {
  const { pathname, searchParams } = new URL(request.url ?? "/", "http://localhost");
  switch (`${request.method} ${pathname}`) {
    case "GET /":
      return ["text/html", await readFile(new URL("../index.html", import.meta.url))];
    case "GET /page.js":
      return ["text/javascript", await readFile(new URL("page.js", import.meta.url))];
    case "POST /reports":
      return ["application/json", JSON.stringify(await enqueue(Number(searchParams.get("pages"))))];
    case "POST /grants":
      return ["application/json", JSON.stringify(await grant(searchParams.get("uuid") ?? ""))];
    default:
      throw new Refused("There is no such page.");
  }
}

createServer(async (request, response) => {
  try {
    const [type, body] = await answer(request);
    response.writeHead(200, { "Content-Type": type }).end(body);
  } catch (error) {
    response.writeHead(error instanceof Refused ? 400 : 503, { "Content-Type": "text/plain" }).end(String(error));
  }
}).listen(port, "127.0.0.1", () => console.log(`Open http://127.0.0.1:${port}`));
