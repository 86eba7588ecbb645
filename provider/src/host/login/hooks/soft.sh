# shellcheck shell=sh
case ${1-} in
  add | append | delete | purge) _softprov_text=$(_softprov soft "$@") && eval "$_softprov_text" ;;
  *) _softprov soft "$@" ;;
esac
