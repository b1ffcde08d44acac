# Traefik in front of a service on port 3000, asking the gateway on port 8080. With site.crt and site.key in this folder:
#   traefik --configFile traefik.yaml

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    address: 127.0.0.1:8443
    http:
      # Drops X_User_Id and its like.
      aliasHeadersStrategy: delete

providers:
  file:
    filename: traefik-routes.yaml
    watch: false
