from irtsae.inference.prediction.new_areas import predicted_table as predicted_table  # MOVED
