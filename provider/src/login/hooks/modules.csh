# Gives `module` the trees and the spider cache of the user's stage. This file is copied into the hook.
set _softprov_modules = @STAGE@ _softprov_rc = ''
if ( $?_SOFTPROV_MODULE_STAGE ) eval 's\et _softprov_modules = ${_SOFTPROV_MODULE_STAGE:q}'
if ( $?LMOD_RC ) eval 's\et _softprov_rc = ${LMOD_RC:q}:'
if ( x${_softprov_modules:q} != x$_softprov_stage || ( $_softprov_do == resoft && $?_SOFTPROV_MODULE_STAGE ) ) then
  if ( -fx ${_softprov_binary:q} ) source @ROOT@/login/run.csh modules
else if ( ! $?_SOFTPROV_MODULE_STAGE && -f @LMOD_RC@ && x${_softprov_rc:q} !~ x*@LMOD_RC@:* ) then
  setenv LMOD_RC ${_softprov_rc:q}@LMOD_RC@
endif
unset _softprov_modules _softprov_rc
