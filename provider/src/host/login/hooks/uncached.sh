# shellcheck shell=sh disable=SC1090,SC1091,SC2154
if [ -n "${_SOFTPROV_ID-}" ] || { [ -d "$_softprov_release" ] && [ -e "${HOME-}/.software" ]; }; then
  if [ -t 2 ]; then
    _softprov_text=$(exec @BINARY@ session @ROOT@ "$_softprov_stage" sh "${_softprov_do:-login}") || _softprov_text=
  else
    { _softprov_text=$(exec @BINARY@ session @ROOT@ "$_softprov_stage" sh "${_softprov_do:-login}"); } 2>/dev/null || _softprov_text=
  fi
  eval "$_softprov_text"
fi
unset _softprov_do _softprov_text
if [ ! -d "$_softprov_release" ] && [ -f @LEGACY@.sh ]; then . @LEGACY@.sh || :; fi
if [ ! -d "$_softprov_release" ] && [ ! -f @LEGACY@.sh ] && [ -f @LEGACY@ ]; then . @LEGACY@ || :; fi
