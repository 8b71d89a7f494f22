export const HELP = `Usage: freshloader <command> --namespace <name> [options]

Commands
  invalidate <loader> <id>...    Drop IDs on all servers, in all variants
  invalidate <loader> --all      Drop every ID of a loader
  invalidate --tag <tag>         Drop the entries with a tag; may be repeated
  invalidate --everything        Drop the whole namespace
  tail                           Print invalidations as they happen, until interrupted
  inspect <loader> <id>          Say what Redis holds for an ID
  doctor                         Try all that a cache needs of this Redis, and say how to fix what fails

Options of invalidate and inspect
  --composite                    Each ID is a JSON object, such as '{"org":1,"user":2}'
  --                             What follows is no option, for IDs that start with a dash

Options of inspect
  --args <json>                  The variant's arguments
  --scope <text>                 The scope, if it is a string
  --scope-json <json>            The scope, if it is a number or an object
  --loader-version <version>     The loader's "version"
  --value                        Also print the stored value

Options of all commands
  -n, --namespace <name>         The "namespace" of the cache. Required, except by doctor
  -u, --url <url>                redis[s]://[user:password@]host[:port][/db]. Required, unless REDIS_URL is set
  --cluster                      The URL is a node of a Redis Cluster; --url may be repeated
  --sentinel <name>              The URL is a Sentinel that watches this primary; --url may be repeated.
                                 Its credentials are the primary's; set REDIS_SENTINEL_PASSWORD for the Sentinels'
  --ca <file>                    For rediss:, the PEM certificates to trust in place of the system's
  --key-prefix <prefix>          The "keyPrefix" of the servers' clients or stores
  --timeout <duration>           How long to wait for Redis at each step. Default 5s
  --json                         Print one JSON object on each line
  -h, --help                     Print this text
  --version                      Print the version of freshloader

Exit code: 0 if done, 1 if failed or undelivered, 2 if the command line is wrong.
`
