# shellcheck shell=sh disable=SC1090,SC1091,SC2050,SC2154
# Sourced when the cache has not done the job. Starts softprov if there is anything to apply or take back.
if [ -n "${_SOFTPROV_ID-}" ] || { [ -d "$_softprov_release" ] && { [ @WITHOUT_FILE@ = 1 ] || [ -e "${HOME-}/@FIRST_FILE@" ] || [ -e "${HOME-}/@SECOND_FILE@" ]; }; }; then
  if [ -t 2 ]; then
    _softprov_text=$(set -- "${_softprov_do:-login}" && . @ROOT@/login/start.sh) || _softprov_text=
  else
    { _softprov_text=$(set -- "${_softprov_do:-login}" && . @ROOT@/login/start.sh); } 2>/dev/null || _softprov_text=
  fi
  # A step may source the hook again.
  unset _softprov_do
  # A read-only variable stops the script. Then softprov is asked for one that goes on past it.
  "${_softprov_dot:-command}" eval "$_softprov_text" 2>/dev/null ||
    eval "$(set -- careful && . @ROOT@/login/start.sh 2>/dev/null)"
fi
unset _softprov_do _softprov_text
# While the stage has no release, the old tools provide the commands. Only `resoft` stays softprov's,
# since it has to notice a change of stage.
if [ ! -d "$_softprov_release" ]; then
  unset -f software softenv soft
  if [ -f @LEGACY@.sh ]; then . @LEGACY@.sh || :; elif [ -f @LEGACY@ ]; then . @LEGACY@ || :; fi
  unalias resoft 2>/dev/null || :
fi
