// Signing in at the identity server: OpenID Connect's code flow with PKCE, and silent renewal.

import { ErrorResponse, type User, UserManager } from "oidc-client-ts";

export type IdentitySettings = { issuer: string; client_id: string; scope: string };

/** Set by signing out. The identity server then asks who is there, and does not sign the last shift in again. */
const HAS_SIGNED_OUT = "tocsin.signed-out";

/** Given with each renewal, because the library leaves its own setting out when it uses a refresh token. */
const PATIENCE = { silentRequestTimeoutInSeconds: 8 };

export class Identity {
  private readonly manager: UserManager;

  constructor(private readonly settings: IdentitySettings) {
    this.manager = new UserManager({
      authority: settings.issuer,
      client_id: settings.client_id,
      scope: settings.scope,
      redirect_uri: location.origin + location.pathname,
      // Its timers would be slowed while the page is hidden.
      automaticSilentRenew: false,
      requestTimeoutInSeconds: 10,
    });
  }

  /** Leaves the page. */
  async signIn(): Promise<void> {
    if (!isSecureContext) throw new Error("a browser allows this only on a page that has come over HTTPS");
    // OpenID Connect Core 11: a refresh token for offline access needs consent.
    const isOffline = this.settings.scope.split(" ").includes("offline_access");
    const prompts = [localStorage.getItem(HAS_SIGNED_OUT) && "login", isOffline && "consent"].filter(Boolean);
    await this.manager.signinRedirect({ state: location.hash, prompt: prompts.join(" ") || undefined });
  }

  /** Whoever has just come back from the identity server, or had signed in before a reload. */
  async resume(): Promise<User | null> {
    const url = location.href;
    if (!new URLSearchParams(location.search).has("state")) return this.manager.getUser();
    history.replaceState(null, "", location.pathname);
    const user = await this.manager.signinRedirectCallback(url);
    localStorage.removeItem(HAS_SIGNED_OUT);
    location.replace(String(user.state || "#/"));
    return user;
  }

  /** With the refresh token, or else in a hidden frame with the identity server's cookie. */
  async renew(): Promise<User> {
    const before = await this.manager.getUser();
    const user = await this.manager.signinSilent(PATIENCE).catch((error: unknown) => {
      if (!(error instanceof ErrorResponse && before?.refresh_token)) throw error;
      return this.manager.signinSilent({ ...PATIENCE, forceIframeAuth: true });
    });
    if (!user) throw new Error("the identity server has given no token");
    return user;
  }

  /** Runs within that frame. */
  answerRenewal(): Promise<void> {
    return this.manager.signinSilentCallback();
  }

  signOut(): Promise<void> {
    localStorage.setItem(HAS_SIGNED_OUT, "yes");
    return this.manager.removeUser();
  }
}
