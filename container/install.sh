#!/bin/sh
# Installs this checkout at the locked versions. Usage: install.sh ENVIRONMENT EXTRAS [PIP OPTIONS]
set -eu
environment=$1
extras=$2
shift 2
python3 -m venv "$environment"
"$environment/bin/pip" install --no-cache-dir -c requirements.lock "$@" ".[$extras]"
"$environment/bin/jaxspread" info | grep "native builds"
