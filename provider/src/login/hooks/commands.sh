# shellcheck shell=sh disable=SC1091,SC2034,SC2154
# The body of `_softprov`. Bash also calls that to complete a word, with these variables set.
if [ -n "${COMP_CWORD-}" ]; then
  . @ROOT@/login/complete.bash
  return
fi
case $#/$1/${2-} in
  1/resoft/) _softprov_do=resoft && . @ROOT@/software-env.sh ;;
  */resoft/* | */soft/add | */soft/append | */soft/delete | */soft/purge | */soft/edit)
    _softprov_text=$(. @ROOT@/login/start.sh) && eval "$_softprov_text"
    ;;
# Ctrl-C ends all that the shell is doing, so it gets its aliases and options back before the wait.
  *) eval "$_softprov_undo" && ({ _softprov_body=@ROOT@/login/start.sh; } 2>/dev/null && . @ROOT@/login/plainly.sh) && : ;;
esac
