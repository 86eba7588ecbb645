# Sources $_softprov_body with the usual history characters, which are all that our quoting knows.
if ( $?histchars ) then
  set _softprov_histchars = ${histchars:q}
  unset histchars
  source ${_softprov_body:q}
  set histchars = ${_softprov_histchars:q}
else
  source ${_softprov_body:q}
endif
