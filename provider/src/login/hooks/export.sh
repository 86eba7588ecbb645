# shellcheck shell=sh disable=SC2016,SC2034,SC2154,SC3045
# Gives the commands to the bash scripts that this login starts. This file is copied into the hooks.
# Only bash can export a function, and dash drops it on the way, so BASH_ENV is needed as well.
if [ -d "$_softprov_release" ]; then
  case ${BASH_VERSION-} in ?*) export -f resoft software softenv soft _softprov ;; esac
  case ${BASH_ENV-} in '' | */login/jobs.bash) ;; *) export _SOFTPROV_BASH_ENV="$BASH_ENV" ;; esac
  _softprov_text=@JOBS@
  "${_softprov_dot:-command}" eval 'export BASH_ENV="$_softprov_text"' 2>/dev/null || :
fi
