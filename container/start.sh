#!/bin/sh
# "lab" starts JupyterLab, which prints a link with a random token. All else goes to jaxspread.
set -eu
if [ "${1:-}" = lab ]; then
    shift
    exec jupyter lab --ip=0.0.0.0 --no-browser --notebook-dir="$HOME/notebooks" "$@"
fi
exec jaxspread "$@"
