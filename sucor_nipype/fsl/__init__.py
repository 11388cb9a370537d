"""FSL's file formats, and the stand-ins for topup, applytopup and eddy."""
