# Envoy in front of a service on port 3000, asking the gateway on port 8080. With site.crt and site.key in this folder:
#   envoy -c envoy.yaml --disable-hot-restart

static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8443 } }
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates:
                  - { certificate_chain: { filename: site.crt }, private_key: { filename: site.key } }
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: web
                # X-Forwarded-For and X-Forwarded-Proto then come from the connection, and not from the client.
                use_remote_address: true
                # Drops X_User_Id and its like.
                common_http_protocol_options: { headers_with_underscores_action: DROP_HEADER }
                upgrade_configs: [{ upgrade_type: websocket }]

                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: { code: ServiceUnavailable }
                      # The gateway needs every header: it judges method overrides, and names the headers to remove.
                      allowed_headers: { patterns: [{ safe_regex: { regex: ".*" } }] }
                      http_service:
                        # Longer than the gateway waits for its store or for a login system.
                        server_uri: { uri: "http://gateway", cluster: gateway, timeout: 30s }
                        path_prefix: /auth/verify
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-user-id
                              - exact: x-session-id
                              - exact: x-device-type
                              - exact: x-user-email
                              - exact: authorization
                              - exact: cookie
                          allowed_client_headers_on_success: { patterns: [{ exact: x-new-token }, { exact: set-cookie }] }
                          dynamic_metadata_from_headers: { patterns: [{ exact: cdn-cache-control }] }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                route_config:
                  request_headers_to_remove: [x-forwarded-host, x-forwarded-prefix]
                  # A response that carries a renewed token goes into no cache. On any other the value is empty,
                  # and the service's header stays.
                  response_headers_to_add:
                    - header:
                        key: cache-control
                        value: &no_store "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:cdn-cache-control)%"
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                    - header: { key: cdn-cache-control, value: *no_store }
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                    - header: { key: surrogate-control, value: *no_store }
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  virtual_hosts:
                    - name: site
                      domains: ["*"]
                      routes:
                        # Its answer holds the client's HttpOnly cookies.
                        - match: { prefix: /auth/verify }
                          direct_response: { status: 404 }
                          typed_per_filter_config: &unchecked
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        # Logout, refresh and the gateway's other endpoints.
                        - match: { safe_regex: { regex: '/auth/.*|/\.well-known/(jwks\.json|oauth-authorization-server)' } }
                          route: { cluster: gateway }
                          typed_per_filter_config: *unchecked
                        - match: { prefix: / }
                          route: { cluster: app }

                # Envoy treats a 503 from the gateway as no answer at all, and drops its headers and body.
                local_reply_config:
                  mappers:
                    - filter:
                        status_code_filter: { comparison: { op: EQ, value: { default_value: 503, runtime_key: outage } } }
                      headers_to_add:
                        - header: { key: retry-after, value: "1" }
                          append_action: ADD_IF_ABSENT
                      body_format_override: { json_format: { error: temporarily_unavailable } }

  clusters:
    - name: gateway
      load_assignment:
        cluster_name: gateway
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8080 } } }
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
