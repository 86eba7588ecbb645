# shellcheck shell=bash disable=SC1090,SC2154
# What BASH_ENV names, so bash reads it before each script. The file that it named before is read too.
@FUNCTIONS@
if [[ ${_SOFTPROV_BASH_ENV-} ]]; then
# bash expands the value of BASH_ENV in this way.
  eval "_softprov_text=\"$_SOFTPROV_BASH_ENV\""
  if [[ -r $_softprov_text ]]; then . "$_softprov_text"; fi
fi
