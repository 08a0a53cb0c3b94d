# Sourced by other scripts. `start_postgres` starts a throw-away PostgreSQL on a free loopback port, exports
# TOWER_WEBHOOK_POSTGRES_URL, and removes the server when the script ends. `postgres_ctl` runs pg_ctl on it.
# Its files go under POSTGRES_PARENT, or /tmp.

find_postgres() {
    local dir
    for dir in "${POSTGRES_BIN:-}" "$(dirname "$(command -v initdb || echo /nowhere/initdb)")" \
        $(ls -d /usr/lib/postgresql/*/bin /usr/pgsql-*/bin /opt/homebrew/opt/postgresql*/bin 2>/dev/null | sort -rV); do
        if [ -x "$dir/initdb" ] && [ -x "$dir/pg_ctl" ]; then
            echo "$dir"
            return
        fi
    done
    cat >&2 <<'HELP'
PostgreSQL's server programs (initdb, pg_ctl) were not found. Install them:

    Debian, Ubuntu   sudo apt-get install postgresql
    Fedora           sudo dnf install postgresql-server
    macOS            brew install postgresql@17

Or set POSTGRES_BIN to the folder that holds them, or TOWER_WEBHOOK_POSTGRES_URL to a server
where the tests may create databases and roles.
HELP
    return 1
}

# PostgreSQL refuses to run as root.
as_postgres_owner() {
    if [ "$(id -u)" -eq 0 ]; then
        (cd / && runuser -u "$postgres_owner" -- "$@")
    else
        "$@"
    fi
}

postgres_ctl() {
    as_postgres_owner "$postgres_bin/pg_ctl" --pgdata "$postgres_dir/data" --log "$postgres_dir/log" --wait --silent "$@"
}

stop_postgres() {
    postgres_ctl stop --mode immediate 2>/dev/null || true
    rm -rf "$postgres_dir"
}

start_postgres() {
    [ -z "${TOWER_WEBHOOK_POSTGRES_URL:-}" ] || return 0
    postgres_bin=$(find_postgres) || return 1
    postgres_dir=$(mktemp -d "${POSTGRES_PARENT:-/tmp}/tower-webhook-postgres.XXXXXX")
    trap stop_postgres EXIT
    trap 'exit 130' INT TERM

    local password port
    password=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
    echo "$password" >"$postgres_dir/password"
    if [ "$(id -u)" -eq 0 ]; then
        postgres_owner=$(id -un postgres 2>/dev/null || echo nobody)
        chown -R "$postgres_owner" "$postgres_dir"
    fi
    as_postgres_owner "$postgres_bin/initdb" --pgdata "$postgres_dir/data" --username postgres --no-sync \
        --auth md5 --pwfile "$postgres_dir/password" --encoding UTF8 --locale C >/dev/null

    # The server's own bind is the only test of a free port that has no race.
    for _ in 1 2 3 4 5 6 7 8; do
        port=$((20000 + RANDOM % 10000))
        if postgres_ctl start --options "-p $port -h 127.0.0.1 -k $postgres_dir -c max_connections=300" 2>/dev/null; then
            export TOWER_WEBHOOK_POSTGRES_URL="postgres://postgres:$password@127.0.0.1:$port/postgres"
            return
        fi
    done
    echo "PostgreSQL did not start:" >&2
    tail "$postgres_dir/log" >&2
    return 1
}
