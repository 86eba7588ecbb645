# shellcheck shell=bash disable=SC1091,SC2034,SC2154
# Completion of `soft` and `software` in bash.
mapfile -t COMPREPLY <<<"$(
  set -- complete -- "${2-${COMP_WORDS[COMP_CWORD]}}" "${COMP_WORDS[@]:0:COMP_CWORD}"
  . @ROOT@/login/start.sh 2>/dev/null
)"
[[ ${COMPREPLY[0]} ]] || COMPREPLY=()
