// The namespace that the address names, and the way to another.

const [, mount, named] = location.pathname.match(/^(.*?\/)(?:ns\/([a-z0-9-]+)\/)?$/);

export const namespace = named ?? "default";

// What follows a page's name, such as a uuid or a query, means nothing in another namespace.
export function addressOf(other) {
  const page = location.hash.match(/^#\/(?!requests)[a-z]+/)?.[0] ?? "";
  return `${location.origin}${mount}${other === "default" ? "" : `ns/${other}/`}${page}`;
}
