# shellcheck shell=sh disable=SC1091,SC2034
# The hook for sh-like shells. A shell from before POSIX has no PPID, and must pass through unharmed.
# Comments in the first column are not installed.
case ${BASH_VERSION:+bash}${PPID:+posix} in
  bashposix) \. @ROOT@/login/hook.bash ;;
  posix) _softprov_body=@ROOT@/login/hook.sh && \. @ROOT@/login/plainly.sh ;;
esac
