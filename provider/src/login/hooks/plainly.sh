# shellcheck shell=bash disable=SC1001,SC2016,SC2034,SC2154,SC2317
# Sources $_softprov_body without the aliases and options that would change its meaning, and then
# gives those back. This file itself must work with them: a backslash keeps a word from being an alias.
{
  case $- in *a*) \set +a && _softprov_undo='\set -a;' ;; *) _softprov_undo= ;; esac
# The old tools define some of the commands as aliases, which would hide or garble ours.
  case $_softprov_body in */hook.sh) \unalias resoft soft softenv software || \: ;; esac
  case ${ZSH_VERSION:+zsh}/${BASH_VERSION:+bash} in
    zsh/*)
      _softprov_dot=builtin
      for _softprov_one in aliases cshjunkiequotes ignorebraces ignoreclosebraces printexitvalue rcquotes warncreateglobal warnnestedvar; do
        if [[ -o $_softprov_one ]]; then
          \unsetopt "$_softprov_one"
          _softprov_undo="$_softprov_undo \\setopt $_softprov_one;"
        fi
      done
      ;;
    /bash)
      case $- in *k*) \set +k && _softprov_undo="$_softprov_undo \\set -k;" ;; esac
      for _softprov_one in expand_aliases nocasematch; do
        if \shopt -q "$_softprov_one"; then
          \shopt -u "$_softprov_one"
          _softprov_undo="$_softprov_undo \\shopt -s $_softprov_one;"
        fi
      done
      ;;
    *)
# These shells cannot switch aliases off, so those of the words that the scripts use are put aside.
      for _softprov_one in . : \[ command eval exec export false read return set true unalias unset; do
        if \alias "$_softprov_one"; then
          _softprov_undo="$_softprov_undo \\alias $(\alias "$_softprov_one");"
          \unalias "$_softprov_one"
        fi
      done
      ;;
  esac
} >/dev/null 2>&1
# The body may come here again, so what is to be undone is made part of the text beforehand.
\eval '\. "$_softprov_body" && { _softprov_status=0; } 2>/dev/null || { _softprov_status=$?; } 2>/dev/null; \unset _softprov_body _softprov_text;' "$_softprov_undo"
# In a sourced file, dash forgets that the caller tests the status, and would exit under `set -e`.
\return "$_softprov_status" && \:
