# shellcheck shell=bash disable=SC1090,SC1091,SC2034
# The hook for bash; ../cache.rs explains its steps. Every login pays for what runs here, and `[[`
# costs a fraction of `[`. A bash with aliases or unusual options takes the way of the other shells.
if [[ $- == *[ak]* || ${BASH_ALIASES[*]-} || ${BASHOPTS-} == *nocasematch* ]]; then
  _softprov_body=@ROOT@/login/hook.sh && \. @ROOT@/login/plainly.sh
  \return
fi
@FUNCTIONS@
complete -o default -F _softprov soft software
_softprov_host=@HOST@ _softprov_stage=@STAGE@ _softprov_done=
[[ -e ${HOME-}/@OPT_IN@ && -d @ROOT@/stages/@OPTED@ ]] && _softprov_stage=@OPTED@
case ${SOFTPROV_STAGE-} in @STAGES@) _softprov_stage=$SOFTPROV_STAGE; esac
_softprov_release=@ROOT@/stages/$_softprov_stage _softprov_cache=${HOME-}/@CACHE@$_softprov_stage.sh
@EXPORT@
@MODULES@
[[ ! ${_softprov_do-} && -O $_softprov_cache && -O ${HOME-} && $_softprov_cache -ot @ROOT@/login/long-ago ]] &&
  command . "$_softprov_cache" 2>/dev/null && [[ $_softprov_done ]] && return
. @ROOT@/login/uncached.sh
