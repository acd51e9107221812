from irtsae.data.files.formats import Frame as Frame  # MOVED
from irtsae.data.files.formats import is_frame as is_frame  # MOVED
