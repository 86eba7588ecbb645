# shellcheck shell=bash disable=SC2034
mapfile -t COMPREPLY < <(_softprov complete -- "${2-${COMP_WORDS[COMP_CWORD]}}" "${COMP_WORDS[@]:0:COMP_CWORD}" 2>/dev/null)
