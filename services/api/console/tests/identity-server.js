// An outside identity server for the tests of the console and of the client. Any password signs in the user of that name.
// Its arguments are its own URL, the console's, and whether it gives refresh tokens.

import Provider from "oidc-provider";

const [issuer, consoleUrl, refreshes] = process.argv.slice(2);
const RESOURCE = "urn:example:tocsin";
const SCOPES = [
  "tocsin:dispatch",
  "3gpp:mc:ptt_service",
  "3gpp:mc:ptt_config_management_service",
  "3gpp:mc:ptt_group_management_service",
];

const provider = new Provider(issuer, {
  clients: [
    {
      client_id: "console",
      redirect_uris: [consoleUrl],
      grant_types: ["authorization_code", "refresh_token"],
      token_endpoint_auth_method: "none",
    },
    {
      client_id: "tocsin-client",
      redirect_uris: ["http://127.0.0.1/tocsin-client"],
      token_endpoint_auth_method: "none",
    },
  ],
  acrValues: ["3gpp:acr:password"],
  clientBasedCORS: () => true,
  pkce: { required: () => true },
  issueRefreshToken: () => refreshes === "true",
  extraTokenClaims: (_, token) => ({ mcptt_id: `sip:${token.accountId}@example.org` }),
  features: {
    resourceIndicators: {
      defaultResource: () => RESOURCE,
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({ scope: SCOPES.join(" "), accessTokenFormat: "jwt", accessTokenTTL: 6 }),
    },
  },
});
provider.listen(new URL(issuer).port, "127.0.0.1");
