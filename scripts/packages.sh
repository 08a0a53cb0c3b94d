# Sourced by other scripts, after postgres.sh.

# Prints the Debian packages that the tests need and that this machine lacks.
missing_packages() {
    command -v c++ >/dev/null || echo build-essential
    command -v openssl >/dev/null || echo openssl
    [ -n "${TOWER_WEBHOOK_POSTGRES_URL:-}" ] || find_postgres >/dev/null 2>&1 || echo postgresql
    command -v "${PGBOUNCER:-pgbouncer}" >/dev/null || [ -x /usr/sbin/pgbouncer ] || echo pgbouncer
    command -v "${CHROMIUM:-chromium}" >/dev/null || echo chromium fonts-liberation
    command -v nginx >/dev/null || [ -x /usr/sbin/nginx ] || echo nginx-light
    command -v promtool >/dev/null || echo prometheus
    command -v npm >/dev/null || echo npm
    python3 -m pip --version >/dev/null 2>&1 || echo python3-pip
}

# Installs these packages, as root or through sudo. On a terminal, outside CI, it asks first.
# Fails if they were not installed.
install_packages() {
    [ $# -gt 0 ] || return 0
    command -v apt-get >/dev/null || return 1
    local as_root=(env) answer
    [ "$(id -u)" -eq 0 ] || as_root=(sudo --non-interactive env)
    if [ -t 0 ] && [ -z "${CI:-}" ]; then
        read -r -p "The tests need these packages: $*. Install them with apt-get? [y/N] " answer
        [[ $answer == [yY]* ]] || return 1
        [ "$(id -u)" -eq 0 ] || as_root=(sudo env)
    fi
    "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}
