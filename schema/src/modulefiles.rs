//! A site's own trees of modulefiles.

use crate::Text;

resource! {
    /// A folder of modulefiles for Lmod or Environment Modules, which releases carry as it is.
    pub struct ModulefileTree {
        /// A folder of the site, or the absolute path where EasyBuild or Spack writes. It may use `$ARCH`. Required.
        pub from: Option<Text>,
        /// The absolute path that users have in MODULEPATH today. It may use `$ARCH`. Required.
        pub at: Option<Text>,
        /// For a hierarchy: the folders of the tree that a login's MODULEPATH has. Default: the top.
        pub roots: Option<Vec<Text>>,
        /// The architecture `a`, or several as `a|b`, that gets the tree. Default: all.
        pub arch: Option<Text>,
        /// How long hosts keep a stand-in for a removed modulefile, so that it can be unloaded. Default: `30d`.
        pub keep_removed: Option<Text>,
    }
}
