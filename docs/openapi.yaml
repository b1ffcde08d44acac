openapi: 3.1.0
info:
  title: Tokenward
  version: 0.1.0
  description: >-
    The gateway's own endpoints, and under /v1 the admin API. /auth is the setting server.auth_prefix.
    A body may be a form or JSON. Every error is a Refusal.
  license: { name: Apache-2.0, identifier: Apache-2.0 }
servers:
  - { url: "http://127.0.0.1:8080", description: The public listener }
security: [{ accessToken: [] }, { cookie: [] }]

paths:
  /auth/token:
    post:
      summary: Trade a refresh token (RFC 6749) or exchange a provider's token (RFC 8693)
      security: []
      parameters: [$ref: "#/components/parameters/DeviceId", $ref: "#/components/parameters/DPoP"]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [grant_type]
              properties:
                grant_type: { enum: [refresh_token, "urn:ietf:params:oauth:grant-type:token-exchange"] }
                refresh_token: { type: string, description: Left out when it is in a cookie }
                subject_token: { type: string }
                subject_token_type: { type: string, examples: ["urn:ietf:params:oauth:token-type:access_token"] }
                policy: { type: string, description: One of the issuer's `exchange` policies; default the first }
                scope: { type: string, description: "Some of the granted scopes, separated by spaces; any other is invalid_scope" }
                audience: { type: string, description: "Must be `signing.audience`; any other is invalid_target" }
      responses: &tokens
        "200": { description: The tokens, content: { application/json: { schema: { $ref: "#/components/schemas/Tokens" } } } }
        default: &refused { $ref: "#/components/responses/Refused" }
  /auth/renew:
    post:
      summary: Trade an access token for its successor
      parameters: [$ref: "#/components/parameters/DeviceId"]
      responses: *tokens
  /auth/logout:
    post:
      summary: End this session, the user's other ones, or all
      parameters: [{ name: scope, in: query, schema: { enum: [local, others, global], default: local } }]
      responses: &done
        "204": { description: It is stored }
        default: *refused
  /auth/revoke:
    post:
      summary: Revoke a token (RFC 7009)
      security: []
      requestBody: &token
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: { type: object, required: [token], properties: { token: { type: string } } }
      responses:
        "200": { description: "It is stored, or the token was no good anyway" }
        default: *refused
  /auth/introspect:
    post:
      summary: Ask about an access token (RFC 7662)
      security: [{ client: [] }]
      requestBody: *token
      responses:
        "200":
          description: With the token's claims if it is active
          content: { application/json: { schema: { type: object, required: [active], properties: { active: { type: boolean } } } } }
        default: *refused
  /auth/sessions:
    get:
      summary: List the caller's devices
      responses: &sessions
        "200":
          description: The live sessions
          content:
            application/json:
              schema:
                type: object
                required: [sessions]
                properties:
                  sessions: { type: array, items: { $ref: "#/components/schemas/Session" } }
                  suspension: { $ref: "#/components/schemas/Suspension" }
        default: *refused
  /auth/sessions/{id}:
    delete:
      summary: End one of the caller's sessions
      parameters: [&id { name: id, in: path, required: true, schema: { type: string } }]
      responses: *done
  /auth/sign-in:
    get:
      summary: Send a browser to its provider. This and the next three paths exist while an issuer has a client_id
      security: []
      parameters:
        - &rd { name: rd, in: query, description: The page to go on to, schema: { type: string } }
        - { name: issuer, in: query, schema: { type: string } }
        - { name: prompt, in: query, description: Have the provider ask for the login again, schema: { enum: [login] } }
      responses:
        "302": { description: To the provider }
        "400": &page { description: A page for a person, content: { text/html: {} } }
        "503": *page
        default: *refused
  /auth/callback:
    get:
      summary: Receive the provider's answer, and set the session cookie
      security: []
      parameters:
        - { name: state, in: query, required: true, schema: { type: string } }
        - { name: code, in: query, schema: { type: string } }
        - { name: iss, in: query, schema: { type: string } }
        - { name: error, in: query, schema: { type: string } }
      responses:
        "302": { description: "To the page that was asked for, or to the provider again" }
        "200": *page
        "400": *page
        "403": *page
        "503": *page
  /auth/sign-out:
    get: &sign-out
      summary: End the session here and at the provider
      parameters: [*rd]
      responses:
        "302": { description: To the provider's end_session_endpoint }
        "200": *page
        "403": *page
        "503": *page
    post: *sign-out
  /auth/me:
    get:
      summary: Say who the caller is
      responses:
        "200":
          description: The user
          content:
            application/json:
              schema:
                type: object
                required: [subject, claims]
                properties:
                  subject: { type: string }
                  issuer: { type: [string, "null"] }
                  session_id: { type: [string, "null"] }
                  device_type: { type: [string, "null"] }
                  claims: { type: object }
        default: *refused
  /auth/device/register:
    post:
      summary: Bind a session to a browser's key. This and the next path exist while a policy has device_bound
      security: []
      parameters: [&proof { name: Secure-Session-Response, in: header, schema: { type: string } }]
      responses:
        "200": &instructions
          description: The session instructions of Device Bound Session Credentials, with the next cookie
          content: { application/json: { schema: { type: object, required: [session_identifier] } } }
        default: *refused
  /auth/device/refresh:
    post:
      summary: Trade a proof by that key for the next cookie
      security: []
      parameters: [*proof, { name: Sec-Secure-Session-Id, in: header, required: true, schema: { type: string } }]
      responses:
        "200": *instructions
        "403": { description: Sign the challenge in Secure-Session-Challenge }
        default: *refused
  /auth/step-up/start:
    post:
      summary: Have a one-time code sent
      responses:
        "200":
          description: The webhook took the code
          content: { application/json: { schema: { type: object, required: [expires_in], properties: { expires_in: { type: integer } } } } }
        default: *refused
  /auth/step-up/verify:
    post:
      summary: Trade a one-time code for an elevated token
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: { type: object, required: [code], properties: { code: { type: string } } }
      responses: *tokens
  /auth/backchannel-logout:
    post:
      summary: Take a provider's logout (OpenID Connect Back-Channel Logout 1.0)
      security: []
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: { type: object, required: [logout_token], properties: { logout_token: { type: string } } }
      responses:
        "200": { description: It is stored }
        default: *refused
  /auth/verify:
    get:
      summary: Decide a request for another proxy; every method works
      responses:
        "200": { description: "It may pass; X-User-Id, X-Session-Id and X-Device-Type say as whom" }
        default: *refused
  /auth/client.js:
    get:
      summary: The JavaScript client
      security: []
      responses:
        "200": { description: An ES module, content: { text/javascript: {} } }
  /.well-known/jwks.json:
    get:
      summary: The public signing keys (RFC 7517)
      security: []
      responses:
        "200":
          description: Never a shared secret
          content: { application/json: { schema: { type: object, required: [keys], properties: { keys: { type: array } } } } }
        default: *refused
  /.well-known/oauth-authorization-server:
    get:
      summary: Server metadata (RFC 8414)
      security: []
      responses:
        "200":
          description: The endpoints and what they support
          content: { application/json: { schema: { type: object, required: [issuer, jwks_uri, token_endpoint] } } }

  /v1/sessions:
    servers: &admin [{ url: "http://127.0.0.1:9901", description: The admin listener }]
    post:
      summary: Open a session for a user whom the caller has authenticated
      security: &operator [{ adminToken: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [subject]
              additionalProperties: false
              properties:
                subject: { type: [string, number] }
                policy: { type: string, default: default }
                device_type: { type: string }
                device_id: { type: string }
                claims: { type: object }
                dpop_jkt: { type: string, description: The key's thumbprint; needed by a policy with `dpop` }
      responses: *tokens
  /v1/sessions/revoke:
    servers: *admin
    post:
      summary: End every session and token of an issuer, a policy or everyone
      security: *operator
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties: { issuer: { type: string }, policy: { type: string }, all: { type: boolean } }
      responses:
        "200":
          description: All that began up to this time has ended
          content: { application/json: { schema: { type: object, required: [revoked_up_to], properties: { revoked_up_to: { type: string } } } } }
        default: *refused
  /v1/users:
    servers: *admin
    get:
      summary: One page of the users who have a live session
      security: *operator
      parameters: [{ name: cursor, in: query, description: The `next` of the page before, schema: { type: string } }]
      responses:
        "200":
          description: A page, which may be empty even if another follows
          content:
            application/json:
              schema:
                type: object
                required: [users, next]
                properties:
                  next: { type: [string, "null"] }
                  users:
                    type: array
                    items:
                      type: object
                      required: [subject, sessions]
                      properties:
                        subject: { type: string }
                        sessions: { type: integer }
                        device_types: { type: array, items: { type: string } }
                        last_active_at: { type: string }
        default: *refused
  /v1/users/{subject}/sessions:
    servers: *admin
    parameters: [&subject { name: subject, in: path, required: true, schema: { type: string } }]
    get:
      summary: List a user's sessions
      security: *operator
      responses: *sessions
    delete:
      summary: End all of a user's sessions and external tokens
      security: *operator
      responses:
        "200":
          description: How many sessions there were
          content: { application/json: { schema: { type: object, required: [revoked], properties: { revoked: { type: integer } } } } }
        default: *refused
  /v1/users/{subject}/sessions/{id}:
    servers: *admin
    delete:
      summary: End one session
      security: *operator
      parameters: [*subject, *id]
      responses: *done
  /v1/users/{subject}/suspension:
    servers: *admin
    parameters: [*subject]
    put:
      summary: End a user's sessions, and refuse their tokens and logins
      security: *operator
      requestBody:
        content:
          application/json:
            schema: { type: object, properties: { for: { type: string, description: "Such as 1h; without it, until the user is resumed" } } }
      responses:
        "200":
          description: How many sessions there were, and when the suspension ends
          content:
            application/json:
              schema: { type: object, required: [revoked, suspension], properties: { revoked: { type: integer }, suspension: { $ref: "#/components/schemas/Suspension" } } }
        default: *refused
    delete:
      summary: Let a suspended user log in again
      security: *operator
      responses:
        "200":
          description: Whether the user was suspended
          content: { application/json: { schema: { type: object, required: [was_suspended], properties: { was_suspended: { type: boolean } } } } }
        default: *refused
  /v1/users/{subject}/recheck:
    servers: *admin
    post:
      summary: Make the next request of each of the user's sessions ask the app first
      security: *operator
      parameters: [*subject]
      responses:
        "200":
          description: How many sessions are under a policy with recheck
          content: { application/json: { schema: { type: object, required: [sessions], properties: { sessions: { type: integer } } } } }
        default: *refused
  /v1/tokens/revoke:
    servers: *admin
    post:
      summary: Revoke a token
      security: *operator
      requestBody: *token
      responses: *done
  /v1/tokens/inspect:
    servers: *admin
    post:
      summary: Say why a token is accepted or refused, and change nothing
      security: *operator
      requestBody:
        required: true
        content:
          application/json:
            schema: { type: object, required: [token], properties: { token: { type: string }, device_id: { type: string } } }
      responses:
        "200": { description: The finding, content: { application/json: { schema: { $ref: "#/components/schemas/Finding" } } } }
        default: *refused
  /v1/keys:
    servers: *admin
    get:
      summary: List the signing keys
      security: *operator
      responses: &keys
        "200": { description: The keys, content: { application/json: { schema: { $ref: "#/components/schemas/Keys" } } } }
        default: *refused
  /v1/keys/rotate:
    servers: *admin
    post:
      summary: Publish a new key, which signs after signing.publish_ahead
      security: *operator
      requestBody:
        content:
          application/json:
            schema: { type: object, properties: { immediately: { type: boolean, default: false } } }
      responses: *keys
  /v1/keys/{kid}:
    servers: *admin
    delete:
      summary: Delete a key, and so refuse its tokens
      security: *operator
      parameters: [{ name: kid, in: path, required: true, schema: { type: string } }]
      responses: *done
  /v1/refreshers:
    servers: *admin
    get:
      summary: Who refreshes most on this node
      security: *operator
      parameters: [{ name: limit, in: query, schema: { type: integer, default: 20 } }]
      responses:
        "200": { description: The counts, content: { application/json: { schema: { $ref: "#/components/schemas/Refreshers" } } } }
        default: *refused

components:
  securitySchemes:
    accessToken: { type: http, scheme: bearer }
    cookie: { type: apiKey, in: cookie, name: __Host-tokenward }
    client: { type: http, scheme: basic, description: "One of [clients]" }
    adminToken: { type: http, scheme: bearer }
  parameters:
    DeviceId: { name: X-Device-Id, in: header, schema: { type: string } }
    DPoP: { name: DPoP, in: header, schema: { type: string }, description: An RFC 9449 proof }
  responses:
    Refused:
      description: A 429 or 503 has Retry-After, and a 401 has WWW-Authenticate
      content: { application/json: { schema: { $ref: "#/components/schemas/Refusal" } } }
  schemas:
    Refusal:
      type: object
      required: [error, reason, error_description, request_id]
      properties:
        error: { type: string, description: The standard OAuth code }
        reason: { type: string, description: api.md lists them; a later release may add more }
        error_description: { type: string }
        request_id: { type: string }
    Tokens:
      type: object
      required: [token_type, expires_in, session_id]
      properties:
        access_token: { type: string, description: Left out when it goes into a cookie }
        refresh_token: { type: string }
        token_type: { enum: [Bearer, DPoP] }
        issued_token_type: { type: string }
        expires_in: { type: integer }
        session_id: { type: string }
    Session:
      type: object
      required: [session_id, policy, device_type, adopted, logged_in_at, last_active_at, refreshes, expires_at]
      properties:
        session_id: { type: string }
        policy: { type: string }
        device_type: { type: string }
        adopted: { type: boolean }
        signed_in: { type: boolean, description: It began with a browser's sign-in at `issuer` }
        device_bound: { type: boolean }
        issuer: { type: [string, "null"], description: The issuer whose token began the session }
        current: { type: boolean, description: Only at /auth/sessions }
        logged_in_at: &time { type: string, format: date-time }
        last_active_at: *time
        last_refreshed_at: &maybe-time { type: [string, "null"], format: date-time }
        refreshes: { type: integer }
        expires_at: *time
    Suspension: { type: object, required: [until], properties: { until: { type: [string, "null"] } } }
    Finding:
      type: object
      required: [accepted, description, genuine]
      properties:
        accepted: { type: boolean }
        reason: { type: [string, "null"] }
        description: { type: string }
        genuine: { type: boolean, description: Whether a key or the auth center has verified the token }
        signature: { enum: [good, bad, unknown] }
        advice:
          description: Why the token is refused, and the lines of config that would admit it
          type: array
          items:
            type: object
            required: [cause]
            properties: { cause: { type: string }, table: { type: [string, "null"] }, line: { type: [string, "null"] } }
        subject: { type: [string, "null"] }
        issuer: { type: [string, "null"] }
        expires_at: *maybe-time
        session: { anyOf: [$ref: "#/components/schemas/Session", type: "null"] }
        header: { type: [object, "null"] }
        claims: { type: [object, "null"] }
    Keys:
      type: object
      required: [keys]
      properties:
        kid: { type: string, description: "After a rotation, the new key" }
        keys:
          type: array
          items:
            type: object
            required: [kid, algorithm, source, state]
            properties:
              kid: { type: string }
              algorithm: { type: string }
              source: { enum: [generated, config] }
              state: { enum: [published, signing, verifying] }
              signs_from: *time
              verifies_until: *maybe-time
    Refreshers:
      type: object
      required: [since, refreshers, rate]
      properties:
        since: *time
        refreshers:
          type: array
          items:
            type: object
            properties: { subject: { type: string }, refreshes: { type: integer }, last_refreshed_at: *time }
        rate:
          type: array
          items: { type: object, properties: { minute: *time, refreshes: { type: integer } } }
