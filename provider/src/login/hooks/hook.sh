# shellcheck shell=sh disable=SC1090,SC1091,SC2016,SC2034,SC3013,SC3044,SC3067
# The hook for dash, ksh, zsh and similar shells, which plainly.sh sources. It must do the same as hook.bash.
@FUNCTIONS@
if [ -n "${ZSH_VERSION-}" ]; then
  # Some systems read startup files with zsh posing as sh or ksh.
  _softprov_text=@ROOT@/login/complete.zsh
  emulate -R zsh +o aliases -c '. "$_softprov_text"'
elif [ -n "${BASH_VERSION-}" ]; then
  complete -o default -F _softprov soft software
fi
_softprov_host=@HOST@ _softprov_stage=@STAGE@ _softprov_done=''
if [ -e "${HOME-}"/@OPT_IN@ ] && [ -d @ROOT@/stages/@OPTED@ ]; then _softprov_stage=@OPTED@; fi
case ${SOFTPROV_STAGE-} in @STAGES@) _softprov_stage=$SOFTPROV_STAGE ;; esac
_softprov_release=@ROOT@/stages/$_softprov_stage _softprov_cache=${HOME-}/@CACHE@$_softprov_stage.sh
@EXPORT@
@MODULES@
# With `command`, a syntax error in a file does not end the shell.
if [ -z "${_softprov_do-}" ] && [ -O "$_softprov_cache" ] && [ -O "${HOME-}" ] && [ "$_softprov_cache" -ot @ROOT@/login/long-ago ]; then
  "${_softprov_dot:-command}" . "$_softprov_cache" 2>/dev/null || :
fi
[ -n "$_softprov_done" ] || . @ROOT@/login/uncached.sh
