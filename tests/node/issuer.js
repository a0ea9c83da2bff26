// A real OpenID provider, whose keys can be rotated and whose ID tokens can be tampered with.

import { generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { after } from "node:test";

import Provider from "oidc-provider";

export const CLIENT_SECRET = "a-client-secret/with+odd=characters";
export const newKey = () => ({ kid: randomUUID(), privateKey: generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey });

export function signed(claims, { kid, privateKey }, alg = "RS256") {
  const text = [{ alg, kid }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${text}.${alg === "none" ? "" : sign("sha256", Buffer.from(text), privateKey).toString("base64url")}`;
}

/** `accounts` has each login's claims. Call `serve` once the gateway's address is known. */
export async function startIssuer(accounts) {
  let handle;
  const server = createServer((request, reply) => (issuer.isDown ? request.socket.destroy() : handle(request, reply)));
  await once(server.listen(0, "127.0.0.1"), "listening");
  after(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}`;
  const issuer = {
    url,
    isDown: false,
    /** Gets the real token's claims, and returns the token to send. */
    tamper: undefined,
    lastToken: undefined,
    config: (roles) => `[sso]\nissuer = "${url}"\nclient_id = "promptgate"\nclient_secret_env = "SSO_SECRET"\nroles = [${roles}]`,
    /** Each call makes a new signing key, and withdraws the old one. */
    serve(gatewayUrl) {
      issuer.key = newKey();
      const provider = new Provider(url, {
        clients: [{ client_id: "promptgate", client_secret: CLIENT_SECRET, redirect_uris: [`${gatewayUrl}/ui/sso/callback`] }],
        jwks: { keys: [{ ...issuer.key.privateKey.export({ format: "jwk" }), kid: issuer.key.kid }] },
        claims: { openid: ["sub"], email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
        findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId, ...accounts[accountId] }) }),
        pkce: { required: () => true },
        features: { devInteractions: { enabled: false } },
        renderError: (context, error) => (context.body = JSON.stringify(error)),
        ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
      });
      provider.use(async (context, next) => {
        if (context.path.startsWith("/interaction/")) return logIn(provider, context);
        await next();
        const token = context.body?.id_token;
        if (!token) return;
        if (issuer.tamper) context.body.id_token = issuer.tamper(JSON.parse(Buffer.from(token.split(".")[1], "base64url")));
        issuer.lastToken = token;
      });
      handle = provider.callback();
    },
  };
  return issuer;
}

async function logIn(provider, context) {
  const accountId = context.query.login;
  if (!accountId) return (context.body = "<form><label>Login <input name=login></label></form>");
  const { params } = await provider.interactionDetails(context.req, context.res);
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  const result = accountId === "nobody" ? { error: "access_denied" } : { login: { accountId }, consent: { grantId: await grant.save() } };
  context.redirect(await provider.interactionResult(context.req, context.res, result));
}

/** From the console's sign-in page. */
export async function signInAs(page, login) {
  await page.getByRole("link", { name: "Sign in with single sign-on" }).click();
  await page.getByLabel("Login").fill(login);
  await page.keyboard.press("Enter");
  await page.locator("main").waitFor();
}
