// A sign-in proxy adds a person's token to each call. Once its session is over, only loading the page again starts another.

let signedIn = false;

export const isSignedIn = () => signedIn;

export const noteCaller = (name, key) => (signedIn = !key && Boolean(name?.startsWith("user:")));

// Without a session a proxy redirects, or refuses in its own words, or passes the call on with no token or a stale one.
export function hasLapsed(response, problem, key) {
  if (!key && ["token_expired", "invalid_token"].includes(problem?.code)) return true;
  return signedIn && (response.type === "opaqueredirect" || response.status === 401 || (response.status === 403 && !problem.code));
}

export function offerSignIn() {
  const dialog = document.getElementById("sign-in");
  if (!dialog.open) dialog.showModal();
}

document.querySelector("#sign-in .primary").addEventListener("click", () => location.reload());
