// The page. It has no API key: the backend gives it a token that shows one report's progress, and nothing else.
import type { Grant } from "./backend.js";
import type { Schemas } from "./service.js";

type Progress = Pick<Schemas["RequestReply"], "status" | "progress" | "display_message" | "outcome">;
type LiveEvent = { type: "snapshot" | "changed"; item: Progress } | { type: "synced" | "removed" | "closed" };

const form = document.querySelector("form")!;
const bar = document.querySelector("progress")!;
const told = document.querySelector("output")!;

async function post<T>(path: string): Promise<T> {
  const response = await fetch(path, { method: "POST" });
  if (!response.ok) throw new Error(await response.text(), { cause: response.status });
  return response.json();
}

/** True once the report has ended, and false if the stream breaks first. */
function listen(events: string): Promise<boolean> {
  const source = new EventSource(events);
  return new Promise<boolean>((resolve) => {
    source.onerror = () => resolve(false);
    source.onmessage = (message) => {
      const event: LiveEvent = JSON.parse(message.data);
      if (event.type === "removed") resolve(false);
      if (event.type !== "snapshot" && event.type !== "changed") return;
      const { status, progress, display_message, outcome } = event.item;
      bar.value = progress ?? 0;
      told.textContent = status === "running" ? (display_message ?? status) : status;
      if (outcome) resolve(true);
    };
  }).finally(() => source.close());
}

/** An EventSource gives up at any refusal, such as of an old token. So each try gets a new one of both. */
async function follow(uuid: string): Promise<void> {
  for (;;) {
    try {
      if (await listen((await post<Grant>(`/grants?uuid=${uuid}`)).events)) return;
    } catch (error) {
      if (error instanceof Error && error.cause === 400) throw error;
    }
    told.textContent = "Reconnecting…";
    await new Promise((resolve) => setTimeout(resolve, 1000 + 2000 * Math.random()));
  }
}

form.onsubmit = async (event) => {
  event.preventDefault();
  form.inert = true;
  try {
    await follow((await post<{ uuid: string }>(`/reports?pages=${form.querySelector("input")!.value}`)).uuid);
  } catch (error) {
    told.textContent = error instanceof Error ? error.message : String(error);
  } finally {
    form.inert = false;
  }
};
