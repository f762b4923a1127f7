#!/bin/sh
# usage, from the top of the checkout: extras.sh GO BINARIES
# Writes the man page, and the licences of all that the binaries link, into BINARIES/extras.
set -eu
go=$1 binaries=$2
export LC_ALL=C CGO_ENABLED=0
mkdir -p "$binaries/extras"

if [ "$($go env GOARCH)" = "$($go env GOHOSTARCH)" ]; then
	"$binaries/tfs" manual
else
	GOARCH='' $go run -trimpath ./apps/cmd/tfs manual
fi >"$binaries/extras/tfs.1"

{
	# shellcheck disable=SC2046 # a list of words
	$go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' $($go list ./... | grep /cmd/tfs) | sort -u
	echo "Go $($go env GOROOT)"
} | while read -r name directory; do
	for notice in "$directory"/[Ll][Ii][Cc][Ee][Nn]* "$directory"/COPYING* "$directory"/NOTICE*; do
		[ ! -f "$notice" ] || printf '\n==== %s: %s\n\n%s\n' "$name" "${notice##*/}" "$(cat "$notice")"
	done
done >"$binaries/extras/LICENSES-OF-LIBRARIES"
