# shellcheck shell=sh disable=SC1090,SC1091,SC2034,SC3013,SC3044,SC3067
# Every login parses this, so whatever can wait is in uncached.sh. Comments are not installed.
# The old tools define resoft as an alias, which would garble the definition below.
unalias resoft soft software 2>/dev/null || :
_softprov() { @BINARY@ session @ROOT@ "$_softprov_stage" sh "$@"; }
resoft() { _softprov_do=resoft; . @ROOT@/software-env.sh; }
software() { _softprov software "$@"; }
soft() { . @ROOT@/login/soft.sh; }
_softprov_host=@HOST@ _softprov_stage=@STAGE@ _softprov_done='' _softprov_dot=command
if [ -n "${BASH_VERSION-}" ]; then
  _softprov_complete() { . @ROOT@/login/complete.bash; }
  complete -F _softprov_complete soft software 2>/dev/null || :
elif [ -n "${ZSH_VERSION-}" ]; then
  _softprov_dot=builtin
  . @ROOT@/login/complete.zsh
fi
if [ -e "${HOME-}"/@OPT_IN@ ] && [ -d @ROOT@/stages/@OPTED@ ]; then _softprov_stage=@OPTED@; fi
case ${SOFTPROV_STAGE-} in @STAGES@) _softprov_stage=$SOFTPROV_STAGE ;; esac
_softprov_release=@ROOT@/stages/$_softprov_stage _softprov_cache=${HOME-}/@CACHE@$_softprov_stage.sh
# With `command`, a syntax error in a file does not end the shell. The cache finds stderr at 9.
if [ -z "${_softprov_do-}" ] && [ -O "$_softprov_cache" ] && [ -O "${HOME-}" ] && [ "$_softprov_cache" -ot @ROOT@/software-env.sh ]; then
  "$_softprov_dot" . "$_softprov_cache" 9>&2 2>/dev/null || :
fi
[ -n "$_softprov_done" ] || . @ROOT@/login/uncached.sh
