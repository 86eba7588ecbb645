# shellcheck shell=sh disable=SC1091,SC2016,SC2154
# Gives `module` the trees and the spider cache of the user's stage. This file is copied into the hooks.
if [ "${_SOFTPROV_MODULE_STAGE:-@STAGE@}" != "$_softprov_stage" ] || [ "${_softprov_do:+$_softprov_stage}" = "${_SOFTPROV_MODULE_STAGE:-/}" ]; then
  eval "$(set -- modules && . @ROOT@/login/start.sh 2>/dev/null)"
elif [ -z "${_SOFTPROV_MODULE_STAGE-}" ] && [ -f @LMOD_RC@ ]; then
  _softprov_text=@LMOD_RC@
  case :${LMOD_RC-}: in
    *:"$_softprov_text":*) ;;
    *) "${_softprov_dot:-command}" eval 'export LMOD_RC="${LMOD_RC:+$LMOD_RC:}$_softprov_text"' 2>/dev/null || : ;;
  esac
fi
