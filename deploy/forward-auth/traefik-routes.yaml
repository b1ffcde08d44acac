# The routes of traefik.yaml.

tls:
  certificates:
    - { certFile: site.crt, keyFile: site.key }

http:
  routers:
    # Logout, refresh and the gateway's other endpoints. The answer of /auth/verify holds the client's HttpOnly
    # cookies, so neither router takes that path.
    gateway:
      rule: >-
        (PathPrefix(`/auth/`) && !PathPrefix(`/auth/verify`))
        || Path(`/.well-known/jwks.json`) || Path(`/.well-known/oauth-authorization-server`)
      priority: 2
      tls: {}
      service: gateway
    checked:
      rule: "!PathPrefix(`/auth/`)"
      priority: 1
      tls: {}
      middlewares: [tokenward]

    # These two choose after the gateway has answered. A response that carries a renewed cookie goes into no cache.
    renewed:
      parentRefs: [checked]
      rule: Header(`CDN-Cache-Control`, `no-store`)
      priority: 2
      middlewares: [no-store]
      service: app
    unchanged:
      parentRefs: [checked]
      rule: PathPrefix(`/`)
      priority: 1
      service: app

  middlewares:
    tokenward:
      forwardAuth:
        address: http://127.0.0.1:8080/auth/verify
        trustForwardHeader: false
        maxResponseBodySize: 65536
        # Each replaces the client's header, or removes it if the answer has none.
        authResponseHeaders:
          - X-User-Id
          - X-Session-Id
          - X-Device-Type
          - X-User-Email
          - Authorization
          - Cookie
          - CDN-Cache-Control
          # Some frameworks believe these over the path and address that were checked.
          - X-Original-URL
          - X-Original-URI
          - X-Rewrite-URL
          - Forwarded
        # The gateway's cookies.name.
        addAuthCookiesToResponse: [__Host-tokenward]
    no-store:
      headers:
        customResponseHeaders:
          Cache-Control: no-store
          CDN-Cache-Control: no-store
          Surrogate-Control: no-store

  services:
    app:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:3000" }]
    gateway:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:8080" }]
