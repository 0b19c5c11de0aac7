#!/bin/sh
# Runs each Fuzz target whose package or name matches the pattern $1, or all of them, for FUZZTIME each.
# Go keeps a failing input in the package's testdata/fuzz, where it becomes a test.
set -eu
cd "$(dirname "$0")/.."

targets=$(grep -rE --include='*_test.go' --exclude-dir='.?*' -o '^func Fuzz[A-Za-z0-9_]*' . |
	sed 's|/[^/]*:func |:|' | sort | grep -E -- "${1:-}") || {
	echo "No Fuzz target matches '${1:-}'." >&2
	exit 2
}

status=0
for target in $targets; do
	if output=$(go test -v -run '^$' -fuzz "^${target#*:}\$" -fuzztime "${FUZZTIME:-10m}" "${target%:*}" 2>&1); then
		inputs=$(echo "$output" | sed -n 's/.* execs: \([0-9]*\).*/\1/p' | tail -n 1)
		if [ -n "$inputs" ]; then
			echo "ok      $target, $inputs inputs"
		else
			echo "not run $target: it skipped, or its time ended among the seeds"
		fi
	else
		echo "FAILED  $target"
		echo "$output" | grep -v '^fuzz: elapsed' >&2
		status=1
	fi
done
exit $status
