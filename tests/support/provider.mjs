// An OpenID Connect provider on loopback, with one client. Whoever types a name is that person.

import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { pathToFileURL } from "node:url";

const { modules, client, groups } = JSON.parse(process.argv[2]);
const { default: Provider } = await import(pathToFileURL(`${modules}/oidc-provider/lib/index.js`));

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;

const provider = new Provider(issuer, {
  clients: [{ grant_types: ["authorization_code", "refresh_token"], ...client }],
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["only-for-tests"] },
  claims: { email: ["email", "email_verified"], groups: ["groups"] },
  conformIdTokenClaims: false, // The claims go in the ID token, which is what the proxy passes on.
  issueRefreshToken: () => true,
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.org`, email_verified: true, groups: groups[sub] }),
  }),
  scopes: ["openid", "offline_access", "jobs"],
  ttl: { ClientCredentials: 3 },
  features: {
    devInteractions: { enabled: false }, // The library's own pages load a font from another host.
    clientCredentials: { enabled: true },
    introspection: { enabled: true },
  },
  renderError: (context, error) => (context.body = error),
});

provider.use(async (context, next) => {
  if (!context.path.startsWith("/interaction/")) return next();
  const accountId = context.query.name;
  if (!accountId) return (context.body = '<form><label>Name <input name="name"></label></form>');
  const { params } = await provider.interactionDetails(context.req, context.res);
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  return context.redirect(await provider.interactionResult(context.req, context.res, result));
});

server.on("request", provider.callback());
console.log(issuer);
